"""Opens an output in the format that its name asks for."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from mrdnode.core.errors import MrdnodeError, unknown
from mrdnode.formats.images import dicom, nifti, npy, pictures
from mrdnode.formats.mrd import hdf5_writer, streams
from mrdnode.formats.mrd2 import writer as version_2
from mrdnode.formats.sink import Format, Sink, Writer, finishing, writing


def _open_cfl(target: Path, force: bool) -> AbstractContextManager[Sink]:
    from mrdnode.formats.vendors.arrays.cfl_writer import open_cfl

    return open_cfl(target, force)


FORMATS = {
    each.name: each
    for each in (
        hdf5_writer.FORMAT,
        streams.FORMAT,
        version_2.FORMAT,
        pictures.PNG,
        pictures.GIF,
        npy.FORMAT,
        nifti.FORMAT,
        dicom.FORMAT,
        Format("cfl", (".cfl",), _open_cfl),
    )
}
MRD_FORMATS = ("h5", "stream", "mrd2")  # These hold readouts and waveforms as well as images.
_PIPED: dict[str, Callable[[int], Writer]] = {"stream": streams.StreamWriter, "mrd2": version_2.Version2Writer}


def format_by_ending(target: str | Path) -> str | None:
    name = Path(target).name.lower()
    return next((each.name for each in FORMATS.values() if name.endswith(each.endings)), None)


def format_of(target: str | Path, chosen: str | None = None) -> str:
    if chosen is not None:
        if chosen.lower() not in FORMATS:
            raise MrdnodeError(unknown("format", chosen, FORMATS))
        if str(target) == "-" and chosen.lower() not in _PIPED:
            raise MrdnodeError(f"standard output carries a message stream, not {chosen}; name a file")
        return chosen.lower()
    if name := "stream" if str(target) == "-" else format_by_ending(target):
        return name
    endings = sorted(ending for each in FORMATS.values() for ending in each.endings if not ending.endswith(".gz"))
    raise MrdnodeError(f"the ending of {target} names no format; use {', '.join(endings)}")


def open_sink(
    target: str | Path, chosen_format: str | None = None, *, force: bool = False
) -> AbstractContextManager[Sink]:
    """Open a file, or `-` for a stream on standard output."""
    name = format_of(target, chosen_format)
    if str(target) != "-":
        return FORMATS[name].open(Path(target), force)
    if os.isatty(1):
        raise MrdnodeError("a message stream is binary; redirect standard output, or name a file")
    return _standard_output(name)


@contextmanager
def _standard_output(name: str) -> Iterator[Sink]:
    with writing("standard output"), finishing(_PIPED[name](1)) as sink:
        yield sink
