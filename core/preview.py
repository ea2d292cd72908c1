"""A look at the start of a scan, from which a chain is chosen."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from mrdnode.core.messages import Acquisitions, Message, runs
from mrdnode.core.sampling import READOUTS_SEEN, Sampling, describe_sampling
from mrdnode.core.vendors import Vendor, is_imaging, kinds_of


class Choice(NamedTuple):
    chain: str
    reason: str


class Preview:
    """Looks ahead in a stream, no further than it is asked to, and then hands all of it on."""

    def __init__(self, messages: Iterator[Message], vendor: Vendor) -> None:
        self._messages, self._vendor = messages, vendor
        self._seen: list[Message] = []

    def imaging_blocks(self) -> Iterator[Acquisitions]:
        """The imaging readouts from the start, as they came."""
        for message in chain(list(self._seen), self._more()):
            if isinstance(message, Acquisitions) and message.data.size:
                imaging = is_imaging(message, self._vendor)
                yield from (message[rows] for rows in runs(imaging) if imaging[rows.start])

    def imaging(self) -> Iterator[Acquisitions]:
        """The same, one at a time."""
        return (block[row : row + 1] for block in self.imaging_blocks() for row in range(len(block)))

    def first(self, count: int) -> Iterator[Acquisitions]:
        return islice(self.imaging(), count)

    def sampling(self, header: Any) -> Sampling | None:
        """Of the encoding space that the scan begins with; nothing for a scan without imaging readouts."""
        if not (first := list(self.first(READOUTS_SEEN))):
            return None
        number = first[0].encoding_number
        return describe_sampling(header, number, [each for each in first if each.encoding_number == number])

    def has_navigators(self) -> bool:
        """Whether there is one to every other readout, at the start."""
        lines = list(self.first(4 * READOUTS_SEEN))
        blocks = (
            block[block.numbers < lines[-1].numbers[0]] for block in self._seen if isinstance(block, Acquisitions)
        )
        return 2 * sum(np.sum(kinds_of(block) == "navigator") for block in blocks) >= len(lines)

    def _more(self) -> Iterator[Message]:
        for message in self._messages:
            self._seen.append(message)
            yield message

    def __iter__(self) -> Iterator[Message]:
        self._seen.reverse()
        while self._seen:
            yield self._seen.pop()
        yield from self._messages
