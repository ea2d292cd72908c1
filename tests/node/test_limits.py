"""What a scan asks for is checked before it is taken, and the refusal names the field."""

import io
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import mrdnode as api
from mrdnode.core import ChainError, DataError
from mrdnode.core.limits import Limits
from support import phantoms
from support.commands import mrdnode, refusal
from support.network import config, replies, serving, talk
from support.scans import RawScan, cartesian_scan, ismrmrd, pixels, space, trajectory_scan


def sparse_scan(shape, coils):
    """Two lines of a matrix, under a header that counts no channels."""
    scan = RawScan(shape, step_1=shape[-2])
    for line in (0, shape[-2] // 2):
        scan.add(np.ones((coils, shape[-1])), step_1=line)
    return scan


def with_recon_matrix(scan, shape):
    scan.header.encoding[0].reconSpace.matrixSize = space(shape).matrixSize
    return scan


def with_encoded_fov(scan, fov_mm):
    fov = scan.header.encoding[0].encodedSpace.fieldOfView_mm
    fov.x = fov.y = fov_mm
    return scan


def radial_scan():
    return trajectory_scan(phantoms.spokes(np.arange(8.0), 32), (16, 16), coils=16)


@pytest.mark.parametrize(
    ("scan", "field"),
    [
        (with_recon_matrix(cartesian_scan(), (30_000, 30_000)), "30000 × 30000 × 1 (reconSpace.matrixSize)"),
        (with_recon_matrix(cartesian_scan(), (400, 400, 400)), "400 × 400 × 400 (reconSpace.matrixSize)"),
        (with_recon_matrix(radial_scan(), (1024, 1024)), "(reconSpace.matrixSize) on 16 coils"),
        (with_encoded_fov(cartesian_scan(), 1e6), "encodedSpace.fieldOfView_mm"),
        (with_encoded_fov(radial_scan(), 1e300), "encodedSpace.fieldOfView_mm.y cannot be"),
        (sparse_scan((2, 2), 20_000), "20000 channels (active_channels)"),
    ],
    ids=range(6),
)
def test_recon_and_python_refuse_by_name(tmp_path, scan, field):
    raw = scan.save(tmp_path / "raw.stream")
    assert field in refusal("recon", raw, "-o", tmp_path / "out.h5", "--memory-gb", 0.1)
    with pytest.raises(DataError) as error:
        api.reconstruct(raw, memory_gb=0.1)
    assert field in str(error.value)


def test_the_channels_that_come_count_and_not_the_headers(tmp_path, monkeypatch):
    monkeypatch.setenv("MRDNODE_MOST_IMAGE_GB", "0.01")
    message = refusal("recon", sparse_scan((256, 256), 32).save(tmp_path / "raw"), "-o", tmp_path / "out.h5")
    assert "on 32 coils (active_channels) makes 0.0168 GB" in message
    mrdnode("recon", sparse_scan((256, 256), 16).save(tmp_path / "raw"), "-o", tmp_path / "out.h5")


@pytest.mark.parametrize("place", [0, 12, 24])
@pytest.mark.parametrize("counters", [{"step_1": 1200}, {"step_1": 65535, "step_2": 65535}])
def test_a_wild_counter_costs_only_its_own_readout(tmp_path, place, counters):
    scan = cartesian_scan()
    scan.add(scan.items[3].data, **counters)
    scan.items.insert(place, scan.items.pop())
    result = api.reconstruct(scan.save(tmp_path / "raw"), memory_gb=0.01)
    assert phantoms.error(pixels(result), phantoms.picture((24, 32), 2)) < 1e-5
    assert any(f"readout {place} has kspace_encode_step_" in warning for warning in result.warnings)


def test_k_space_in_python_names_the_counters_that_multiply():
    scan = RawScan((64, 64), step_1=64)
    for number in range(30):
        scan.add(np.ones((1, 64)), step_1=32, slice=number, contrast=number, set=number)
    with pytest.raises(DataError, match="30 of set, 30 of contrast, 30 of slice"):
        api.read(io.BytesIO(scan.stream()), memory_gb=0.1).kspace()


def test_the_environment_states_the_memory(monkeypatch):
    monkeypatch.setenv("MRDNODE_MEMORY_GB", "1.5")
    assert (Limits().memory_bytes, Limits.stated(2).memory_bytes) == (1_500_000_000, 2_000_000_000)
    monkeypatch.setenv("MRDNODE_MEMORY_GB", "1,5")
    with pytest.raises(ChainError, match="MRDNODE_MEMORY_GB"):
        Limits()


@pytest.mark.slow
def test_two_large_scans_wait_their_turn_and_small_ones_run_side_by_side(tmp_path):
    def counts_while_two_arrive(scan):
        with socket.create_connection(node, 60) as first, socket.create_connection(node, 60) as second:
            for connection in (first, second):
                connection.sendall(config("cartesian") + scan.stream()[:-2])
            deadline_s = time.monotonic() + 60
            while (counts := server.counts)["running"] + counts["queued"] < 2 and time.monotonic() < deadline_s:
                time.sleep(0.02)
            time.sleep(0.2)
            counts = server.counts
            for connection in (first, second):
                connection.sendall(b"\4\0")
            assert all(isinstance(list(replies(each))[-1], ismrmrd.Image) for each in (first, second))
        return counts["running"], counts["queued"]

    with serving(tmp_path, memory_gb=0.1, most_image_gb=0.05) as (server, node):
        assert counts_while_two_arrive(sparse_scan((256, 256), 32)) == (1, 1)
        assert counts_while_two_arrive(sparse_scan((256, 256), 4)) == (2, 0)
        assert "128 coils (active_channels)" in talk(node, sparse_scan((256, 256), 128).stream())[-1]


GREEDY = """
from collections.abc import Iterator
import numpy as np
from mrdnode.core import Gadget, Image, Scan

class Greedy(Gadget):
    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        held = [np.empty(10**8, np.uint8) for _ in range(100)]
        yield from images
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.slow
def test_memory_that_no_check_foresees_ends_the_scan_and_not_the_machine(tmp_path):
    (tmp_path / "greedy.py").write_text(GREEDY)
    (chain := tmp_path / "chain.yaml").write_text("steps: [include: cartesian, greedy]")
    recon = ["recon", cartesian_scan().save(tmp_path / "raw"), "-o", tmp_path / "out.h5", "-c", chain]
    assert "more memory than it may have" in refusal(*recon, "--gadgets", tmp_path, "--memory-gb", 0.1)
    with serving(tmp_path, workers=1, memory_gb=0.1, gadget_folders=[tmp_path]) as (_, node):
        assert "gadget 'greedy'" in refusal("send", *recon[1:], "--to", node)
        assert isinstance(talk(node, cartesian_scan().stream())[-1], ismrmrd.Image)


# With its address space capped as by `ulimit -v`.
UNDER_2_GB = (
    "import resource, runpy; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2); runpy.run_module('mrdnode.node')"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("array-message", 0, "wrote 5 images"),
        ("channels-not-in-header", 1, "on 64 coils (active_channels)"),
        ("counter-1200", 0, "readout 63 has kspace_encode_step_2 1200"),
        ("counter-65535", 0, "readout 63 has kspace_encode_step_2 65535"),
        ("header-huge", 1, "30000 × 30000 × 1 (reconSpace.matrixSize)"),
        ("json-bom", 0, "wrote 1 image"),
        ("noise-20000ch", 1, "20000 channels (active_channels)"),
        ("personal", 0, "wrote 1 image"),
        ("refused-not-recorded", 1, "encodedSpace.matrixSize"),
    ],
)
def test_faulty_files_end_in_an_image_or_a_cause_within_2_gb(data, tmp_path, name, status, words):
    command = ["recon", data / "faults" / f"{name}.stream", "-o", tmp_path / "out.h5"]
    child = subprocess.run([sys.executable, "-c", UNDER_2_GB, *command], capture_output=True, text=True)
    assert (child.returncode, words in child.stderr) == (status, True), child.stderr
