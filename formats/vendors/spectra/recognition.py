"""Tells the files of spectroscopy by their bytes, without importing their readers."""

import gzip
import zlib
from pathlib import Path

from mrdnode.formats.source import Reader, imported_on_use

GZIP = b"\x1f\x8b"

_START_BYTES = 1024
_INTENT_PLACES = {"Nifti1Header": 328, "Nifti2Header": 508}  # of `intent_name`


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)


def is_spar(path: Path) -> bool:
    start = _start(path)
    return start[:4].count(b"!") > 0 and b"GYROSCAN spectro parameter file" in start


def nifti_mrs_header(path: Path) -> str | None:
    """The name of nibabel's class for the header, if the file is NIfTI-MRS."""
    if (start := _start(path)).startswith(GZIP):
        try:
            with gzip.open(path) as file:
                start = file.read(_START_BYTES)
        except (EOFError, gzip.BadGzipFile, zlib.error):
            return None
    return next((name for name, place in _INTENT_PLACES.items() if start.startswith(b"mrs_v", place)), None)


def _is_sdat(path: Path) -> bool:
    """The samples have no signature, so their name must do."""
    return path.suffix.lower() == ".sdat" or is_spar(path)


def _is_rda(path: Path) -> bool:
    return b">>> Begin of header <<<" in _start(path)[:32]


READERS = (
    Reader((".sdat",), _is_sdat, imported_on_use("spectra.philips_sdat")),
    Reader((".rda",), _is_rda, imported_on_use("spectra.siemens_rda")),
    # It has no ending of its own: in a folder, most NIfTI files are images.
    Reader((), lambda path: nifti_mrs_header(path) is not None, imported_on_use("spectra.nifti_mrs")),
)
