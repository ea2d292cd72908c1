"""`read`, `run` and `reconstruct`: one pipeline, followed for a shorter or a longer way."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypedDict, Unpack

from mrdnode.core import DataError, Image, Message, Sampling, Text
from mrdnode.core.chain import LAST_STEP
from mrdnode.core.errors import unknown
from mrdnode.core.limits import Limits
from mrdnode.core.preview import Preview
from mrdnode.core.vendors import vendor_of
from mrdnode.formats.mrd.objects import ObjectStream
from mrdnode.formats.source import Source
from mrdnode.node.api.raw import GatherReadouts, RawData
from mrdnode.node.api.result import Messages, Reconstruction, log
from mrdnode.node.api.steps import as_document
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.inputs.options import Inputs
from mrdnode.node.inputs.trajectories import parse_trajectory
from mrdnode.node.pipeline import Pipeline, Run

Name = str | os.PathLike[str]
Readable = Name | BinaryIO | Iterable[Any] | Any
ChainLike = Name | Sequence[Any] | None


class Reading(TypedDict, total=False):
    """How a scan is read. Each is like the flag of `mrdnode recon` that has its name."""

    group: str | int | None
    noise: Name | None
    calibration: Name | None
    header: Mapping[str, Any] | None
    trajectory: Name | None
    only: str | Sequence[str]
    without: str | Sequence[str]
    partial: bool
    memory_gb: float | None


def read(
    source: Readable, *, stored: bool = False, settings: Mapping[str, Any] | None = None, **reading: Unpack[Reading]
) -> RawData:
    """The imaging readouts of a scan, as the chains have them after `prepare-cartesian` or `prepare-radial`.

    So they are whitened if the scan has noise readouts, and fit the coil maps that `run` gives. With `stored`, the
    samples and the trajectory are as in the file. The other arguments are as for `reconstruct`.
    """
    with _opened(source, _inputs(reading)) as opened:
        header = opened.header()[0]
        preview = Preview(opened.messages, vendor_of(header))
        if (sampling := preview.sampling(header)) is None:
            raise DataError("the scan holds no imaging readouts")
        opened.messages = iter(preview)
        steps = ["route" if stored else {"include": _preparation(sampling)}, GatherReadouts(stored=stored)]
        made = _gathered(_pipeline(steps, opened, settings, (), LAST_STEP).start(opened, limits=_limits(reading)))
    raw: RawData = made[0]
    return replace(raw, notes=made.notes, warnings=made.warnings)


def run(
    source: Readable,
    chain: ChainLike = None,
    *,
    until: str | None = None,
    settings: Mapping[str, Any] | None = None,
    gadget_folders: Sequence[Name] = (),
    **reading: Unpack[Reading],
) -> Messages:
    """The messages that one step of a chain makes: the step called `until`, or `BRANCH.STEP`; by default the last.

    The steps after it do not run. The other arguments are as for `reconstruct`.
    """
    with _opened(source, _inputs(reading)) as opened:
        pipeline = _pipeline(chain, opened, settings, gadget_folders, until or LAST_STEP)
        return _gathered(pipeline.start(opened, limits=_limits(reading)))


def reconstruct(
    source: Readable,
    chain: ChainLike = None,
    *,
    settings: Mapping[str, Any] | None = None,
    gadget_folders: Sequence[Name] = (),
    **reading: Unpack[Reading],
) -> Reconstruction:
    """A scan's images, by a stock chain, a chain file or a list of steps; by default `auto`, or a recording's own.

    `source` is a path, a binary stream, an `ismrmrd.Dataset`, or a header followed by `ismrmrd` acquisitions, waveforms
    and images. `settings` are like `--set`, as in `{"frames.views": 34}`. `group`, `noise`, `calibration`, `header`,
    `trajectory`, `only`, `without`, `partial` and `memory_gb` are like the flags of `mrdnode recon`. Faults raise
    `MrdnodeError`.
    """
    with _opened(source, inputs := _inputs(reading)) as opened:
        started = _pipeline(chain, opened, settings, gadget_folders, None).start(opened, limits=_limits(reading))
        made = _gathered(started)
    images = [message for message in made if isinstance(message, Image)]
    return Reconstruction.of(started.header, images, made.notes, made.warnings, started.recipe(inputs.as_flags))


def _preparation(sampling: Sampling) -> str:
    if sampling.kind in ("single-voxel", "csi"):  # These readouts run along time, so there is no echo to centre.
        return "prepare"
    return "prepare-cartesian" if sampling.cartesian else "prepare-radial"


def _limits(reading: Reading) -> Limits:
    return Limits.stated(reading.get("memory_gb"))


def _inputs(reading: Reading) -> Inputs:
    for name in reading.keys() - Reading.__optional_keys__:
        raise TypeError(unknown("argument", name, Reading.__optional_keys__, also=["settings", "gadget_folders"]))
    group, noise, calibration = reading.get("group"), reading.get("noise"), reading.get("calibration")
    only, without = reading.get("only", ()), reading.get("without", ())
    return Inputs(
        group=None if group is None else str(group),
        partial=reading.get("partial", False),
        noise=Path(noise) if noise else None,
        calibration=Path(calibration) if calibration else None,
        header=reading.get("header") or {},
        trajectory=parse_trajectory(reading.get("trajectory")),
        only=[only] if isinstance(only, str) else only,
        without=[without] if isinstance(without, str) else without,
    )


@contextmanager
def _opened(source: Readable, inputs: Inputs) -> Iterator[Source]:
    if isinstance(source, Message):
        raise DataError(f"a {type(source).__name__} is no source; give the scan's file, and change its data in a step")
    is_file = isinstance(source, str | os.PathLike) or hasattr(source, "readinto")
    readable: Any = source if is_file else ObjectStream(source)
    with inputs.open(readable) as opened:
        yield opened


def _pipeline(
    chain: ChainLike, source: Source, settings: Mapping[str, Any] | None, folders: Sequence[Name], until: str | None
) -> Pipeline:
    catalogue = Catalogue([Path(each) for each in ([folders] if isinstance(folders, str | os.PathLike) else folders)])
    if chain is None:
        return Pipeline.asked_for(source, catalogue, settings, until)
    if isinstance(chain, str | os.PathLike):
        return Pipeline.named(os.fspath(chain), catalogue, settings, Path(), until)
    return Pipeline.from_document(as_document(chain, catalogue), catalogue, settings, Path(), until=until)


def _gathered(started: Run) -> Messages:
    made = Messages()
    with closing(started.results):
        for result in started.results:
            if isinstance(result, Text):
                (made.notes if result.level == "info" else made.warnings).append(result.text)
                log(result)
            else:
                made.append(result)
    return made
