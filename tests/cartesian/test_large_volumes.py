import io
import resource
import subprocess
import sys

import numpy as np
import pytest

import mrdnode
from mrdnode.core import DataError
from mrdnode.toolbox import scratch
from support import phantoms
from support.phantoms import error
from support.scans import RawScan, cartesian_lines, pixels

SHAPE, COILS = (20, 24, 20), 16
KSPACE_GB = 8 * COILS * np.prod(SHAPE) / 1e9
# The test coils vary along x and y, so the volume is turned to have them vary along y and z.
LINES = cartesian_lines(SHAPE, COILS).transpose(3, 1, 2, 0)
TRUTH = phantoms.picture(SHAPE, COILS).T


def volume(factor=1, first_line=0, separate=False):
    scan = RawScan(SHAPE, step_1=24, step_2=20)
    scan.add_noise(np.random.default_rng(0), 1e-3, COILS, readouts=64)
    if separate:
        scan.accelerated(factor)
        for z, y in np.ndindex(12, 12):
            scan.add(LINES[z + 4, y + 6], flags=[20], step_1=y, step_2=z)
    for y, z in np.ndindex(24, 20):
        imaging, reference = y % factor == 0, not separate and 4 <= z < 16 and 6 <= y < 18
        if y >= first_line and (imaging or reference):
            scan.add(LINES[z, y], flags=[20] * (not imaging), step_1=y, step_2=z)
    return scan


def reconstructed(scan, chain, **options):
    return mrdnode.reconstruct(io.BytesIO(scan.stream()), chain, **options)


@pytest.mark.parametrize(
    ("chain", "sampling"),
    [
        ("cartesian", {}),
        ("cartesian", {"first_line": 6}),
        ("grappa", {"factor": 2}),
        ("grappa", {"factor": 2, "separate": True}),
    ],
)
def test_a_volume_larger_than_its_memory_gives_the_same_pixels(chain, sampling, monkeypatch):
    monkeypatch.setattr(scratch, "_PIECE_BYTES", 200_000)
    scan = volume(**sampling)
    whole, in_pieces = reconstructed(scan, chain), reconstructed(scan, chain, memory_gb=0.9 * KSPACE_GB)
    assert not any("through files" in note for note in whole.notes)
    assert any("through files" in note for note in in_pieces.notes)
    assert len(whole.images) == len(in_pieces.images)
    for ours, theirs in zip(in_pieces.images, whole.images, strict=True):
        assert np.array_equal(pixels(in_pieces, ours.image_series_index), pixels(whole, theirs.image_series_index))
    image = pixels(in_pieces)
    assert error(image * TRUTH.sum() / image.sum(), TRUTH) < 0.08


def test_a_step_that_needs_the_whole_volume_is_refused_by_name():
    with pytest.raises(DataError, match=r"can work in pieces, but this step needs .* \(memory_gb\)"):
        reconstructed(volume(2), "Generic_Cartesian_Grappa.xml", memory_gb=0.9 * KSPACE_GB)


def test_a_few_lines_do_not_take_a_whole_volume_of_disk():
    scan = volume()
    del scan.items[67:]
    with pytest.raises(DataError, match="3 of the 480 lines"):
        reconstructed(scan, "cartesian", memory_gb=0.9 * KSPACE_GB)


@pytest.mark.slow
def test_a_full_disk_is_named(tmp_path):
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))

    raw, out = volume(2).save(tmp_path / "raw"), tmp_path / "out.h5"
    command = [sys.executable, "-m", "mrdnode.node", "recon", raw, "-o", out, "--memory-gb", str(KSPACE_GB)]
    done = subprocess.run(command, preexec_fn=small_files, capture_output=True, text=True)
    assert done.returncode == 1
    assert "File too large" in done.stderr
    assert "TMPDIR" in done.stderr
    assert not out.exists()
