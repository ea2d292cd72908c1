"""What `recon` and `send` do."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from mrdnode.core import Acquisitions, DataError, Flag, Image, Message, MrdnodeError, Text
from mrdnode.core.chain import CHAINS
from mrdnode.core.documents import decode
from mrdnode.formats import wire
from mrdnode.formats.header import read_header, write_header
from mrdnode.formats.sinks import Write, open_sink
from mrdnode.formats.sources import Source
from mrdnode.node.client import Address, exchange
from mrdnode.node.pipeline import Pipeline
from mrdnode.node.terminal import say


@dataclass(frozen=True)
class Output:
    target: str
    format: str | None = None
    force: bool = False

    def refuse_to_replace(self, *inputs: str | Path) -> None:
        for path in inputs:
            with suppress(OSError):
                if self.target != "-" and Path(self.target).samefile(path):
                    raise MrdnodeError(f"{self.target} is the input; name another output")

    def report(self, count: int, things: str) -> None:
        if self.target != "-":
            say(Text(f"wrote {count} {things}{'' if count == 1 else 's'} to {self.target}"))


def replay(source: Source, pipeline: Pipeline, output: Output) -> None:
    header, results = pipeline.start(source)
    with open_sink(output.target, output.format, force=output.force) as write:
        write(wire.HeaderXml(write_header(header)))
        images = _deliver(results, write)
    output.report(images, "image")


def send(source: Source, address: Address, chain: str, output: Output | None, timeout_s: float) -> None:
    """The header goes out as it is, since the server may be the thing under test."""
    if source.xml is None:
        source.header()
    config, xml, imaging = _config(chain), source.xml or b"", False

    def outgoing() -> Iterator[Message]:
        nonlocal imaging
        yield from (config, wire.HeaderXml(xml))
        for message in source.messages:
            imaging |= isinstance(message, Acquisitions) and not message.flagged(Flag.NOISE).all()
            if not isinstance(message, Text):
                yield message

    def receive(write: Write) -> int:
        with suppress(DataError):
            write(wire.HeaderXml(write_header(read_header(xml)[0])))
        images = _deliver(exchange(address, outgoing(), timeout_s), write)
        if imaging and not images:
            raise MrdnodeError(f"the server at {address} closed the scan without an image or a reason")
        return images

    if output is None:
        say(Text(f"the server returned {receive(lambda message: None)} images"))
        return
    with open_sink(output.target, output.format, force=output.force) as write:
        images = receive(write)
    output.report(images, "image")


def _config(chain: str) -> Message:
    """A local file goes as text; any other name is for the server to know."""
    path = CHAINS.file(chain, Path())
    return wire.ConfigText(decode(path.read_bytes(), chain)) if path else wire.ConfigName(chain)


def _deliver(results: Generator[Message, None, None], write: Write) -> int:
    """Write the results and show the words. Remarks on a scan wait for its first image, so an error stands alone."""
    images, remarks = 0, []
    with closing(results):
        for result in results:
            if isinstance(result, Text):
                remarks.append(result)
            elif not isinstance(result, wire.HeaderXml):
                write(result)
                images += isinstance(result, Image)
            while images and remarks:
                say(remarks.pop(0))
    for remark in remarks:
        say(remark)
    return images
