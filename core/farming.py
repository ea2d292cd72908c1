"""Steps that run once for each slice, cardiac phase or repetition, here or on other machines."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrdnode.core.chain import Step
from mrdnode.core.errors import ChainError, blamed
from mrdnode.core.gadget import signature_of
from mrdnode.core.limits import Limits
from mrdnode.core.messages import Acquisitions, FrameSeries, Image, KSpace, Message, Text, Waveform
from mrdnode.core.scan import Farm as Farm
from mrdnode.core.scan import Known, Scan
from mrdnode.core.standard import Flag

_EVERY = -1


@dataclass(frozen=True)
class Share:
    """All that some steps need for one value of their counter."""

    steps: Sequence[Step]
    header: Any
    known: Known
    messages: Sequence[Message]
    limits: Limits | None = None

    def run(self) -> tuple[list[Message], Known]:
        """What is left after the last step, with the notes as texts; and what is known of the scan by now."""
        messages, texts = list(self.messages), list[Message]()
        scan = Scan(self.header, lambda level, text: texts.append(Text(text, level)), self.limits)
        scan.live = False
        scan.known.update(self.known)
        for step in self.steps:
            takes = signature_of(type(step.gadget))[0]
            taken, messages = (
                [each for each in messages if isinstance(each, takes) == wanted] for wanted in (True, False)
            )
            if step.final:
                messages = [each for each in messages if isinstance(each, Text)]
            try:
                messages += [
                    each for each in step.process(iter(taken), scan) if not isinstance(each, Acquisitions) or len(each)
                ]
            except Exception as error:
                raise blamed(step.name, error, "") from error
        return [*texts, *messages], scan.known


def in_turn(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    return map(work, items)


def farmed(
    steps: Sequence[Step], counter: str, farm: Farm, messages: Iterator[Message], scan: Scan
) -> Iterator[Message]:
    """The shares are known to be whole only at the end of the scan. Results come in the order of the counter."""
    parts: dict[int, list[tuple[int, Message]]] = defaultdict(list)
    for number, message in enumerate(messages):
        for value, part in _split(message, counter):
            parts[value].append((number, part))
    common = parts.pop(_EVERY, [])
    groups = ([part for _, part in sorted(common + parts[value], key=lambda pair: pair[0])] for value in sorted(parts))
    shares = [Share(steps, scan.header, scan.known, group, scan.limits) for group in groups]
    shares = shares or [Share(steps, scan.header, scan.known, [part for _, part in common], scan.limits)]
    for results, known in farm(Share.run, shares):
        scan.known.update(known)
        for result in results:
            if isinstance(result, Text):
                (scan.note if result.level == "info" else scan.warn)(result.text)
            else:
                yield result


def _split(message: Message, counter: str) -> Iterator[tuple[int, Message]]:
    """What has no counter of its own, such as a waveform or a noise scan, goes to every share."""
    if isinstance(message, Acquisitions):
        values = np.where(message.flagged(Flag.NOISE), _EVERY, message.idx[counter].astype(int))
        for value in np.unique(values).tolist():
            yield value, message if (values == value).all() else message[values == value]
    elif isinstance(message, Image):
        yield int(message.header[counter]), message
    elif isinstance(message, FrameSeries | KSpace):
        yield int((message if isinstance(message, KSpace) else message.frames[0]).headers["idx"][counter][0]), message
    elif isinstance(message, Waveform):
        yield _EVERY, message
    else:
        raise ChainError(
            f"{type(message).__name__} cannot be shared out by {counter}; start per_{counter} a step earlier"
        )
