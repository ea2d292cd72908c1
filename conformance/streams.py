"""The framing and order of a message stream."""

from collections.abc import Callable, Iterator
from pathlib import Path

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.messages import MessageChecks
from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.messages import Acquisitions, Image, Message, Waveform
from mrdnode.formats.mrd import wire


def framed(decoder: wire.Decoder, findings: Findings, no_close: str = "stream.no-close") -> Iterator[Message]:
    """The messages up to the close, or up to the first that cannot be read."""
    try:
        yield from decoder
    except DataError as error:
        between = isinstance(error, CutShort) and "without a close" in str(error)
        findings.add(
            no_close if between else "stream.framing", f"byte {decoder.bytes_read - len(decoder.unread())}", error
        )
    else:
        if decoder.unread():
            findings.add(
                "stream.after-close",
                f"byte {decoder.bytes_read - len(decoder.unread())}",
                decoder.unread()[:8].hex(" "),
            )


def check_stream(
    decoder: wire.Decoder, findings: Findings, schema: Path | None, answer: Callable[[Message], None] | None = None
) -> bool:
    """Whether it held more than a config or queries. With `answer`, it is a client's, and that is told each query."""
    checks, configured, described, begun = MessageChecks(findings, stream=True, schema=schema), False, False, False
    for number, message in enumerate(framed(decoder, findings)):
        problem = None
        if isinstance(message, wire.ConfigName | wire.ConfigText):
            problem = (
                "a second config" if configured else "a config after the header or data" if described or begun else None
            )
            configured = True
        elif isinstance(message, wire.HeaderXml):
            problem = "a second header" if described else None
            described = True
        elif isinstance(message, Acquisitions | Waveform | Image):
            # What a server sends back has images and no header.
            problem = (
                None if described or begun or (isinstance(message, Image) and not answer) else "data before the header"
            )
            begun = True
        elif answer and isinstance(message, wire.Query):
            answer(wire.Response(message.tag, "Unknown query"))
        if problem:
            findings.add("stream.order", f"block {number} of messages", problem, subject=problem)
        checks.add(message)
    checks.finish()
    if answer and (described or begun) and not configured:
        findings.add("stream.no-config", "the start", "the header or data first")
    if not (checks.readouts.count or checks.images) and (described or not answer):
        findings.add("file.empty", "the stream", "no readout and no image")
    return described or begun
