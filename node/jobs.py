"""What `recon`, `convert` and `send` do."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from ssl import SSLContext

from mrdnode.core import Acquisitions, DataError, Flag, Image, Message, MrdnodeError, Text, Waveform
from mrdnode.core.documents import decode
from mrdnode.core.farming import Farm, in_turn
from mrdnode.core.limits import Limits
from mrdnode.core.loader import CHAINS
from mrdnode.formats.images.export import counted
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.anonymous import Anonymizer
from mrdnode.formats.mrd.header import read_header, write_header
from mrdnode.formats.mrd.header_edits import with_provenance
from mrdnode.formats.mrd.sockets import Address
from mrdnode.formats.sink import Write
from mrdnode.formats.sinks import MRD_FORMATS, format_of, open_sink
from mrdnode.formats.source import Source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.client import exchange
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
            say(Text(f"wrote {counted(count, things)} to {self.target}"))


def replay(
    source: Source,
    pipeline: Pipeline,
    output: Output,
    flags: str = "",
    tell: Callable[[Text], None] = say,
    farm: Farm = in_turn,
    limits: Limits | None = None,
) -> int:
    """Returns the number of images in the output. `flags` are those that the input was read with, for the record."""
    output.refuse_to_replace(source.name)  # The user may have named a side file.
    run = pipeline.start(source, farm=farm, limits=limits)
    with open_sink(output.target, output.format, force=output.force) as write:
        write(wire.HeaderXml(write_header(with_provenance(run.header, run.recipe(flags), version("mrdnode")))))
        _deliver(run.results, write, tell)
    for remark in write.receipt.remarks:
        tell(remark)
    return write.receipt.images


def convert(source: Source, output: Output, anonymizer: Anonymizer | None = None) -> None:
    """The header goes over as it is, unless it is to be made anonymous."""
    output.refuse_to_replace(source.name)
    counts: Counter[str] = Counter()
    with open_sink(output.target, output.format, force=output.force) as write:
        if source.xml:
            write(wire.HeaderXml(anonymizer.header(source.header()[0]) if anonymizer else source.xml.rstrip(b"\0")))
        for message in source.messages:
            if isinstance(message, Acquisitions):
                counts["readout"] += len(message)
                write(anonymizer.readouts(message) if anonymizer else message)
            elif isinstance(message, Image):
                write(anonymizer.image(message) if anonymizer else message)
            elif isinstance(message, Waveform):
                counts["waveform"] += 1
                write(anonymizer.waveform(message) if anonymizer else message)
    for remark in (*source.remarks, *(anonymizer.remarks() if anonymizer else ()), *write.receipt.remarks):
        say(remark)
    if counts and format_of(output.target, output.format) not in (*MRD_FORMATS, "cfl"):
        raw = " and ".join(counted(count, things) for things, count in counts.items())
        say(Text(f"left out {raw}: this format holds only images"))
    elif counts["readout"]:
        output.report(counts["readout"], "readout")
    if write.receipt.images:
        output.report(write.receipt.images, "image")


def repair(source: Source, output: Output, anonymizer: Anonymizer | None = None) -> None:
    from mrdnode.conformance.files import check_file
    from mrdnode.conformance.findings import Findings
    from mrdnode.conformance.repair import Repair

    mends = Repair()
    source.xml, source.messages = source.xml and mends.header(source.xml), mends.messages(source.messages)
    convert(source, output, anonymizer)
    before, after = Findings(), Findings()
    for name, findings in ((source.name, before), (output.target, after)):
        if Path(name).is_file() and format_of(output.target, output.format) in ("h5", "stream"):
            with suppress(MrdnodeError):
                check_file(name, findings)
    mends.changes.update({"records were packed" for each in before.of("warning") if each.rule.id == "file.padding"})
    for change, count in mends.changes.items():
        say(Text(f"changed: {change}" + f" ({count} times)" * (count > 1)))
    for finding in after.of("error", "warning"):
        say(Text(f"left as it was, as the mend is not clear: {finding}", "warning"))


def send(
    source: Source, address: Address, chain: str, output: Output | None, timeout_s: float, tls: SSLContext | None = None
) -> None:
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
        images = _deliver(exchange(address, outgoing(), timeout_s, tls), write)
        if imaging and not images and _makes_images(chain):
            raise MrdnodeError(f"the server at {address} closed the scan without an image")
        return images

    for remark in source.remarks:
        say(remark)
    if output is None:
        say(Text(f"the server returned {receive(lambda message: None)} images"))
        return
    with open_sink(output.target, output.format, force=output.force) as write:
        holds_dicom = format_of(output.target, output.format) in ("dicom", "stream")
        receive(write if holds_dicom else partial(_unless_dicom, write))
    for remark in write.receipt.remarks:
        say(remark)
    output.report(write.receipt.images, "image")


def _unless_dicom(write: Write, message: Message) -> None:
    if isinstance(message, wire.DicomFile):
        raise MrdnodeError("the server sends DICOM files; name an output that ends in .dcm")
    write(message)


def _makes_images(chain: str) -> bool:
    """All do, but for the configs that only keep or ask something. A name that only the server knows is taken to."""
    try:
        return bool(Pipeline.named(chain, Catalogue(), None, Path()).chains)
    except MrdnodeError:
        return True


def _config(chain: str) -> Message:
    """A local file goes as text; any other name is for the server to know."""
    path = CHAINS.file(chain, Path())
    return wire.ConfigText(decode(path.read_bytes(), chain)) if path else wire.ConfigName(chain)


def _deliver(results: Generator[Message, None, None], write: Write, tell: Callable[[Text], None] = say) -> int:
    """Write the results, and count the images. Remarks on a scan wait for its first image, so an error stands alone."""
    images, remarks = 0, []
    with closing(results):
        for result in results:
            if isinstance(result, Text):
                remarks.append(result)
            elif not isinstance(result, wire.HeaderXml):
                write(result)
                images += isinstance(result, Image | wire.DicomFile)
            while images and remarks:
                tell(remarks.pop(0))
    for remark in remarks:
        tell(remark)
    return images
