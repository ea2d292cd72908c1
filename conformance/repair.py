"""A conforming copy of a scan's messages, as far as the mend is clear."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.readouts import channel_faults
from mrdnode.conformance.schema import check_structure
from mrdnode.core.messages import Acquisitions, Image, Message
from mrdnode.core.standard import ImageType
from mrdnode.formats.mrd.header import repaired_header, write_header


class Repair:
    def __init__(self) -> None:
        self.changes: Counter[str] = Counter()

    def header(self, xml: bytes) -> bytes:
        header, changes = repaired_header(xml)
        check_structure(xml, findings := Findings())
        mends = {
            "order": "elements were put in order",
            "namespace": "the namespace was set",
            "repeated": "repeats of an element were dropped",
            "xml": "the XML was made well-formed",
            "value": "values were written in their types' form",
        }
        self.changes.update(
            [*changes, *{mends[kind] for each in findings.of("error") if (kind := each.rule.id.split(".")[1]) in mends}]
        )
        return write_header(header)

    def messages(self, messages: Iterable[Message]) -> Iterator[Message]:
        for message in messages:
            if isinstance(message, Acquisitions):
                message = self._readouts(message.edited())
            elif isinstance(message, Image) and not message.header["image_type"] and np.iscomplexobj(message.data):
                self.changes["complex pixels got their image_type"] += 1
                message = message.edited(image_type=ImageType.COMPLEX)
            yield message

    def _readouts(self, block: Acquisitions) -> Acquisitions:
        headers, active = block.headers, block.data.shape[1]
        too_few, miscounted = channel_faults(headers)
        for name, wrong, value in (
            ("version", headers["version"] == 0, 1),
            ("available_channels", too_few, active),
            ("channel_mask", miscounted, 0),
        ):
            if wrong.any():
                headers[name][wrong] = value
                self.changes[f"a readout's {name} was set to {value}"] += int(wrong.sum())
        return block
