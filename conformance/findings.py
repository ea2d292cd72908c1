"""The rules, and what was found against them."""

from collections import Counter
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple, get_args

from mrdnode.core.documents import Library

Severity = Literal["error", "warning", "note"]

_MOST_SUBJECTS = 20  # that are kept apart under one rule


class Rule(NamedTuple):
    id: str
    severity: Severity
    finds: str
    source: str
    mend: str


@cache
def rules() -> dict[str, Rule]:
    entries = Library("table", "mrdnode.conformance").stock("rules").value
    return {
        name: Rule(name, severity, entry[severity], entry["source"], entry["mend"])
        for name, entry in entries.items()
        for severity in get_args(Severity)
        if severity in entry
    }


@dataclass
class Finding:
    """The first place and value, and how often it happened."""

    rule: Rule
    place: str
    found: str
    count: int = 0
    case: str = ""

    def __str__(self) -> str:
        place, times = ", ".join(filter(None, (self.case, self.place))), f" ({self.count} times)" * (self.count > 1)
        return f"{self.rule.id} at {place}{times}: {self.rule.finds}. Found: {self.found}"


class Findings:
    def __init__(self) -> None:
        self.cases: list[str] = []
        self._folded: dict[tuple[str, str, str], Finding] = {}
        self._subjects: Counter[tuple[str, str]] = Counter()

    def add(self, rule: str, place: str, found: object, count: int = 1, subject: str = "") -> None:
        """Repeats of a rule are folded, unless they have different subjects."""
        case = self.cases[-1] if self.cases else ""
        if (case, rule, subject) not in self._folded:
            self._subjects[case, rule] += 1
            subject = subject if self._subjects[case, rule] < _MOST_SUBJECTS else ""
        new = Finding(rules()[rule], _plain(place), _plain(found), case=case)
        self._folded.setdefault((case, rule, subject), new).count += count

    def of(self, *severities: Severity) -> list[Finding]:
        return [each for severity in severities for each in self._folded.values() if each.rule.severity == severity]

    def failing(self, strict: bool) -> list[Finding]:
        return self.of("error", "warning") if strict else self.of("error")


def _plain(value: object) -> str:
    """Text from the input must not steer a terminal, or break XML."""
    return "".join(each if each.isprintable() else " " for each in str(value)[:300]).strip()
