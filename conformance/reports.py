"""Findings for the terminal, as JSON, and as JUnit XML."""

import json
import textwrap
import xml.etree.ElementTree as ET

from mrdnode.conformance.findings import Finding, Findings, Severity, rules
from mrdnode.core.errors import printable

_SEVERITIES: tuple[Severity, ...] = ("error", "warning", "note")


def as_text(findings: Findings, target: str, strict: bool) -> str:
    lines = []
    for finding in findings.of(*_SEVERITIES):
        lines.append(textwrap.fill(printable(f"{finding.rule.severity}: {finding}"), 116, subsequent_indent="    "))
        lines.append(f"    Mend: {finding.rule.mend}. Source: {finding.rule.source}.")
    failed = {finding.case for finding in findings.failing(strict)}
    lines += [f"{'FAILED' if case in failed else 'passed'}  {case}" for case in findings.cases]
    counts = (f"{(count := len(findings.of(kind)))} {kind}{'s' * (count != 1)}" for kind in _SEVERITIES)
    return "\n".join([*lines, f"{printable(target)}: {', '.join(counts)}"])


def as_json(findings: Findings, target: str, strict: bool) -> str:
    def entry(finding: Finding) -> dict[str, object]:
        rule = finding.rule
        facts = {
            "rule": rule.id,
            "severity": rule.severity,
            "message": rule.finds,
            "source": rule.source,
            "mend": rule.mend,
        }
        return facts | {"case": finding.case, "place": finding.place, "found": finding.found, "count": finding.count}

    failed = {finding.case for finding in findings.failing(strict)}
    report = {
        "target": target,
        "passed": not failed,
        "errors": len(findings.of("error")),
        "warnings": len(findings.of("warning")),
        "findings": list(map(entry, findings.of("error", "warning"))),
        "notes": list(map(entry, findings.of("note"))),
        "cases": {case: case not in failed for case in findings.cases},
    }
    return json.dumps(report, indent=1)


def as_junit(findings: Findings, target: str, strict: bool) -> bytes:
    """A test for each case of a server, or else for each rule."""
    names = findings.cases or [name for name in rules() if not name.startswith("server.")]
    suite, failing = ET.Element("testsuite", name="mrdnode check", tests=str(len(names))), findings.failing(strict)
    for name in names:
        test = ET.SubElement(suite, "testcase", classname=printable(target), name=printable(name))
        own = [finding for finding in findings.of(*_SEVERITIES) if (finding.case or finding.rule.id) == name]
        text = "\n".join(
            printable(f"{finding.rule.severity}: {finding}. Mend: {finding.rule.mend}.") for finding in own
        )
        if first := next((finding for finding in own if finding in failing), None):
            ET.SubElement(test, "failure", message=first.rule.finds, type=first.rule.id).text = text
        elif own:
            ET.SubElement(test, "system-out").text = text
    suite.set("failures", str(len(suite.findall("testcase/failure"))))
    return bytes(ET.tostring(suite, "utf-8", xml_declaration=True))
