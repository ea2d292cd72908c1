"""Each reader on a real file made longer, or on a made one: its speed, and whether its memory grows with the file."""

import re
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from measure import DATA, MRDNODE, finish, heading, row, target

import h5py
import nibabel
import numpy as np

from mrdnode.formats.vendors.facts import Facts

SMALL_MB, LARGE_MB = 32, 160
LEAST_MB_PER_S = 200
MOST_GROWTH = 0.05  # bytes of memory for each further byte of the file
SLOW_LIBRARIES = {"Siemens .dat": "twixtools parses each readout"}

# In a process of its own, so that the peak is the reader's. A first opening does the imports.
PROBE = """
import sys, time
from mrdnode.formats.sources import open_source
with open_source(sys.argv[1]): pass
start = time.process_time()
with open_source(sys.argv[1]) as source:
    for message in source.messages: pass
peak_kib = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(time.process_time() - start, peak_kib)
"""

Maker = Callable[[Path, int], Path]  # of a folder and a size in bytes


def repeated(path: Path, start: bytes, part: bytes, count: int, end: bytes = b"") -> Path:
    with path.open("wb") as file:
        file.writelines([start, *[part] * count, end])
    return path


def bruker(folder: Path, size: int) -> Path:
    scan = DATA / "vendors/bruker/flash"
    count = size // (scan / "fid").stat().st_size
    shutil.copyfile(scan / "method", folder / "method")
    (folder / "acqp").write_text((scan / "acqp").read_text().replace("##$NR=1\n", f"##$NR={count}\n"))
    return repeated(folder / "fid", b"", (scan / "fid").read_bytes(), count)


def philips(folder: Path, size: int) -> Path:
    text, samples = (
        (DATA / "vendors/philips/dixon.list").read_text(),
        (DATA / "vendors/philips/dixon.data").read_bytes(),
    )
    vectors, count = [line.split() for line in text.splitlines() if line.startswith("  STD")], size // len(samples)
    with (folder / "raw.list").open("w") as file:
        file.write(re.sub(r"(number_of_dynamic_scans *:) *1", rf"\1 {count}", text.partition("  STD")[0]))
        for frame in range(count):
            for kind, mix, _, *others, offset in vectors:
                fields = "".join(f"{field:>6}" for field in (mix, frame, *others))
                file.write(f"  {kind}{fields} {int(offset) + frame * len(samples)}\n")
        file.write("# === END OF DATA VECTOR INDEX ===\n")
    return repeated(folder / "raw.data", b"", samples, count)


def ge(folder: Path, size: int) -> Path:
    whole, header_bytes, echoes_offset = (DATA / "vendors/ge/P20480.7").read_bytes(), 213_684, 146
    header, count = bytearray(whole[:header_bytes]), size // len(whole)
    struct.pack_into("<h", header, echoes_offset, count)
    return repeated(folder / "P.7", bytes(header), whole[header_bytes:], count)


def siemens(folder: Path, size: int) -> Path:
    whole, offset = (DATA / "twix/gre.dat").read_bytes(), 10_240
    start = end = offset + struct.unpack_from("<I", whole, offset)[0]
    while not whole[end + 40] & 1:  # ACQEND
        end += struct.unpack_from("<I", whole, end)[0] % 2**25
    return repeated(folder / "raw.dat", whole[:start], whole[start:end], size // (end - start), whole[end:])


def kspace_slice() -> bytes:
    """Of 8 coils and 256 × 256 samples."""
    return np.random.default_rng(0).standard_normal(2 * 8 * 256 * 256, np.float32).tobytes()


def cfl(folder: Path, size: int) -> Path:
    count = size // len(part := kspace_slice())
    (folder / "raw.hdr").write_text(f"# Dimensions\n256 256 1 8 1 1 1 1 1 1 {count}\n")
    return repeated(folder / "raw.cfl", b"", part, count)


def fastmri(folder: Path, size: int) -> Path:
    part = np.frombuffer(kspace_slice(), np.complex64).reshape(8, 256, 256)
    with h5py.File(folder / "knee.h5", "w") as file:
        file["ismrmrd_header"] = Facts(vendor=None, matrix=(256, 256, 1), fov_mm=(200, 200, 3)).xml()
        file["kspace"] = np.broadcast_to(part, (size // part.nbytes, *part.shape))
    return folder / "knee.h5"


def sdat(folder: Path, size: int) -> Path:
    scan = DATA / "vendors/philips/press_act.sdat"
    count = size // scan.stat().st_size
    (folder / "raw.spar").write_text(scan.with_suffix(".spar").read_text().replace("rows : 1", f"rows : {count}"))
    return repeated(folder / "raw.sdat", b"", scan.read_bytes(), count)


def nifti_mrs(folder: Path, size: int) -> Path:
    part = np.frombuffer(kspace_slice(), np.complex64).reshape(1, 1, 1, 4096, 32, -1)
    file = nibabel.Nifti2Image(np.tile(part, size // part.nbytes), np.eye(4))
    file.header["intent_name"], file.header["pixdim"][4] = b"mrs_v0_11", 5e-4
    fields = b'{"SpectrometerFrequency": [127.7], "ResonantNucleus": ["1H"]}'
    file.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, fields))
    file.to_filename(folder / "raw.nii")
    return folder / "raw.nii"


def converted(ending: str) -> Maker:
    def make(folder: Path, size: int) -> Path:
        subprocess.run([MRDNODE, "convert", cfl(folder, size), "-o", folder / ending], check=True, capture_output=True)
        return folder / ending

    return make


MAKERS: dict[str, Maker] = {
    "Bruker fid": bruker,
    "Philips .data": philips,
    "GE P-file": ge,
    "SDAT": sdat,
    "NIfTI-MRS": nifti_mrs,
    "fastMRI": fastmri,
    "BART .cfl": cfl,
    "Siemens .dat": siemens,
    "MRD version 2": converted("raw.mrd2"),
}


def cost(make: Maker, megabytes: int) -> tuple[int, float, int]:
    """The file's bytes, the CPU seconds to read it from the page cache, and the peak of memory in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = make(Path(folder), megabytes * 10**6)
        seconds, peak_kib = subprocess.check_output([sys.executable, "-c", PROBE, path]).split()
        return path.stat().st_size, float(seconds), int(peak_kib) * 1024


def main() -> None:
    heading("Readers")
    for name, make in MAKERS.items():
        if sys.argv[1:] and name.split()[0] not in sys.argv[1:]:
            continue
        (small, _, small_peak), (large, seconds, large_peak) = cost(make, SMALL_MB), cost(make, LARGE_MB)
        if (speed := large / 1e6 / seconds) < LEAST_MB_PER_S and name in SLOW_LIBRARIES:
            row(f"{name}: MB/s", f"{speed:<8.3g} held back: {SLOW_LIBRARIES[name]} in Python")
        else:
            target(f"{name}: MB/s", speed, at_least=LEAST_MB_PER_S)
        target(
            f"{name}: growth of memory over the file's",
            (large_peak - small_peak) / (large - small),
            at_most=MOST_GROWTH,
        )
    finish()


if __name__ == "__main__":
    main()
