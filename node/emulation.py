"""What `scan` does."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mrdnode.core import Acquisitions, Message, MrdnodeError, Text
from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.scan import EmulatedScan
from mrdnode.emulator.sequences.pulseq import PulseqFile, save_sequence
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.mrd.sockets import Address
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.sink import whole_file
from mrdnode.formats.sinks import MRD_FORMATS, format_of, open_sink
from mrdnode.formats.source import Source
from mrdnode.node import jobs
from mrdnode.node.terminal import progress, say
from mrdnode.toolbox.threads import announce_compiling

_REPORT_EVERY_S = 15.0


@dataclass(frozen=True)
class Destinations:
    raw: str | None = None
    server: Address | None = None
    chain: str = "auto"
    images: str | None = None
    truth: str | None = None
    plot: Path | None = None
    sequence: Path | None = None
    force: bool = False
    timeout_s: float = 600


def emulate(
    protocol: str,
    settings: Mapping[str, Any],
    to: Destinations,
    *,
    seed: int = 0,
    realtime: bool = False,
    bar: bool = False,
) -> None:
    announce_compiling()
    name = Path(protocol).stem
    loaded = load_protocol(protocol, settings)
    _check_distinct(protocol, to)
    with ExitStack() as outputs:
        # Every output is opened first, so that a bad path is found before the scan and not after it.
        raw, truth = (
            outputs.enter_context(open_sink(target, force=to.force)) if target else None
            for target in (to.raw, to.truth)
        )
        plot, sequence = (
            path and outputs.enter_context(whole_file(path, force=to.force)) for path in (to.plot, to.sequence)
        )
        scan = EmulatedScan(loaded, name, seed, lambda text: say(Text(text)))
        header = HeaderXml(write_header(scan.header))
        if sequence and isinstance(loaded.sequence, PulseqFile):
            shutil.copyfile(loaded.sequence.file, sequence)
        elif sequence:
            save_sequence(
                loaded.sequence.blocks(loaded.scanner, seed), loaded.scanner, scan.setup.layouts[0], name, sequence
            )
        if plot:
            from mrdnode.emulator.plot import plot_protocol

            plot_protocol(scan.setup, name, plot)
        if not (raw or truth or to.server):
            return
        readouts = 0

        def recorded() -> Iterator[Message]:
            nonlocal readouts
            for message in scan.messages(realtime=realtime):
                readouts += len(message) if isinstance(message, Acquisitions) else 0
                if raw:
                    raw(message)
                yield message

        for write in filter(None, (raw, truth)):
            write(header)
        label, done = f"Scanning {name}", scan.fraction_done
        with progress(label, done, always=bar) if bar or sys.stderr.isatty() else progress_lines(label, done):
            if to.server:
                images = jobs.Output(to.images, force=to.force) if to.images else None
                jobs.send(Source(name, header.xml, recorded()), to.server, to.chain, images, to.timeout_s)
            else:
                for _ in recorded():
                    pass
        if truth:
            for image in scan.truth():
                truth(image)
    if to.raw:
        jobs.Output(to.raw).report(readouts, "readout")


@contextmanager
def progress_lines(label: str, fraction_done: Callable[[], float], every_s: float = _REPORT_EVERY_S) -> Iterator[None]:
    """For a log, where there can be no bar. A short run says nothing."""
    over, start_s = threading.Event(), time.monotonic()

    def report() -> None:
        while not over.wait(every_s):
            if done := fraction_done():
                left_s = (time.monotonic() - start_s) * (1 - done) / done
                say(Text(f"{label}: {done:.0%} done, about {left_s:.0f} s left"))

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        over.set()
        reporter.join()


def _check_distinct(protocol: str, to: Destinations) -> None:
    if to.raw and format_of(to.raw) not in MRD_FORMATS:
        raise MrdnodeError(f"{to.raw} cannot hold raw data; name a .h5 or .stream file")
    if to.plot and to.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise MrdnodeError(f"{to.plot} must end in .png, .pdf or .svg")
    if to.sequence and to.sequence.suffix != ".seq":
        raise MrdnodeError(f"{to.sequence} must end in .seq")
    paths = [Path(path).resolve() for path in (to.raw, to.images, to.truth, to.plot, to.sequence, protocol) if path]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise MrdnodeError(f"{twice[0].name} is named twice; every input and output needs its own file")
