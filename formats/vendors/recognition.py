"""Tells the raw files of Bruker, Philips, GE, fastMRI and BART, without importing their readers.

A file of bare samples has no signature, so its name stands in, and its side file's bytes are checked when it is opened.
A side file may be named in its place.
"""

import re
from pathlib import Path

import h5py

from mrdnode.formats.mrd.wire import Id
from mrdnode.formats.source import Reader, imported_on_use
from mrdnode.formats.vendors.side_files import beside

BRUKER_SAMPLES = re.compile(r"(?i)fid|ser|rawdata\.job\d+")
PHILIPS_LIST = b"DATA DESCRIPTION FILE"
CFL_HEADER = b"# Dimensions"
GE_LOGOS = (b"GE_MED_NMR", b"INVALIDNMR")
GE_LOGO_OFFSETS = (34, 110)  # before and since revision 25.002


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def _is_bruker(path: Path) -> bool:
    return bool(BRUKER_SAMPLES.fullmatch(path.name)) or _start(path).startswith(b"##TITLE=Parameter List")


def _is_philips(path: Path) -> bool:
    start = _start(path)
    if path.suffix.lower() != ".data":
        return start.startswith(b"#") and PHILIPS_LIST in start
    is_stream = int.from_bytes(start[:2], "little") in list(Id) or start.startswith((b"\x1f\x8b", b"yardl"))
    return not is_stream or beside(path, f"{path.stem}.list") is not None


def _is_p_file(path: Path) -> bool:
    start = _start(path)
    return any(start.startswith(GE_LOGOS, offset) for offset in GE_LOGO_OFFSETS)


def _is_cfl(path: Path) -> bool:
    return path.suffix.lower() == ".cfl" or _start(path).startswith(CFL_HEADER)


def _is_fastmri(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking="best-effort") as file:
            return "kspace" in file and "ismrmrd_header" in file
    except (OSError, RuntimeError, KeyError):  # The reader of ISMRMRD names what is wrong with an HDF5 file.
        return False


FASTMRI = Reader((), _is_fastmri, imported_on_use("arrays.fastmri"))
READERS = (
    Reader((".7",), _is_p_file, imported_on_use("ge.reader")),
    Reader(("fid", "rawdata.job0"), _is_bruker, imported_on_use("bruker.reader")),
    Reader((".data",), _is_philips, imported_on_use("philips.reader")),
    Reader((), _is_cfl, imported_on_use("arrays.cfl_reader")),  # Few of the arrays in a folder are k-spaces.
)
