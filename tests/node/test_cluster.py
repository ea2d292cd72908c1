"""A real scheduler and two worker processes, on loopback."""

import os
import shutil
import signal
import threading
import time

import distributed
import numpy as np
import pytest

from mrdnode.formats.mrd.sockets import Address
from mrdnode.node import reconstruct
from mrdnode.node.server.listener import Server
from mrdnode.node.server.settings import NodeSettings
from support.commands import mrdnode, refusal
from support.dynamic import Angiogram
from support.scans import RawScan, cartesian_lines, cartesian_scan, pixels, read_images

PER_PHASE = "steps: [include: prepare-radial, gating_sort, include: prepare-spokes, per_phase: [composite, hypr]]"


@pytest.fixture(scope="module")
def cluster():
    pages = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **pages) as local:
        yield local


@pytest.fixture(scope="module")
def gated(tmp_path_factory):
    folder, scan = tmp_path_factory.mktemp("gated"), Angiogram(beats=6, phases=6).scan()
    (folder / "chain.yaml").write_text(PER_PHASE)
    return scan.save(folder / "raw.stream"), folder / "chain.yaml", pixels(scan.reconstruct("gated-hypr"))


def read(path):
    return np.squeeze([image.data for image in read_images(path)])


@pytest.mark.slow
def test_phases_on_the_cluster_give_the_pixels_of_a_local_run_though_a_worker_is_killed(cluster, gated, tmp_path):
    (raw, chain, expected), killed = gated, []
    assert np.array_equal(pixels(reconstruct(raw, chain)), expected)

    def kill_a_busy_worker():
        while not (busy := [state.name for state in list(cluster.scheduler.workers.values()) if state.processing]):
            time.sleep(0.01)
        killed.append(cluster.workers[busy[0]].pid)
        os.kill(killed[0], signal.SIGKILL)

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    mrdnode("recon", raw, "-o", tmp_path / "out.h5", "-c", chain, "--scheduler", cluster.scheduler_address)
    assert killed
    assert np.array_equal(read(tmp_path / "out.h5"), expected)


@pytest.mark.slow
def test_the_node_farms_out_too(cluster, gated, tmp_path):
    (raw, chain, expected), before = gated, cluster.scheduler.n_tasks
    with Server(NodeSettings(port=0, workers=1, scheduler=cluster.scheduler_address)) as server:
        mrdnode("send", raw, "-o", tmp_path / "out.h5", "-c", chain, "--to", Address("127.0.0.1", server.port))
    assert np.array_equal(read(tmp_path / "out.h5"), expected)
    assert cluster.scheduler.n_tasks == before + 6


def test_whole_chains_per_slice_share_the_noise_scan_and_name_a_failing_gadget(cluster, tmp_path):
    scan = RawScan((24, 32), step_1=24, slice=3)
    scan.add_noise(np.random.default_rng(0), 0.01, 2)
    for line, data in enumerate(cartesian_lines((24, 32), 2)):
        for number in range(3):
            scan.add(data * (1 + number), step_1=line, slice=number)
    (tmp_path / "chain.yaml").write_text("steps:\n  - per_slice: [include: cartesian]")
    (tmp_path / "again.yaml").write_text(mrdnode("chains", tmp_path / "chain.yaml").out)
    command = [
        "recon",
        tmp_path / "raw",
        "-o",
        tmp_path / "out.h5",
        "-c",
        tmp_path / "again.yaml",
        "--scheduler",
        cluster.scheduler_address,
        "--force",
    ]
    scan.save(tmp_path / "raw")
    mrdnode(*command)
    assert read(tmp_path / "out.h5") == pytest.approx(pixels(scan.reconstruct()), rel=1e-4, abs=1e-4)
    scan.items[12].data[0, 0] = np.nan
    scan.save(tmp_path / "raw")
    assert "gadget 'route' at readout 12" in refusal(*command)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["here", "local processes", "the cluster"])
def test_a_study_carries_on_past_a_bad_file_and_resumes(cluster, tmp_path, where):
    study, out = tmp_path / "study", tmp_path / "study" / "out"
    (study / "day 2").mkdir(parents=True)
    for name in ("a.h5", "a.stream", "day 2/b.stream"):
        cartesian_scan().save(study / name)
    (study / "bad.h5").write_text("not a scan")
    options = {
        "here": ["--jobs", 1],
        "local processes": ["--jobs", 2],
        "the cluster": ["--scheduler", cluster.scheduler_address],
    }[where]
    outcome = mrdnode("recon", study, "-o", out, "-c", "cartesian", *options, status=1)
    assert outcome.out.startswith("3 done, 0 done before, 1 failed")
    assert "error: bad.h5: " in outcome.err
    assert np.array_equal(read(out / "day 2" / "b.h5"), pixels(cartesian_scan().reconstruct())[0])
    shutil.copy(study / "a.h5", study / "bad.h5")
    assert mrdnode("recon", study, "-o", out, *options).out.startswith("1 done, 3 done before, 0 failed")
    assert sorted(path.name for path in out.iterdir()) == ["a.h5.h5", "a.stream.h5", "bad.h5", "day 2"]


@pytest.mark.slow
def test_the_positions_of_a_sparse_volume_spread_with_the_same_pixels(cluster, tmp_path):
    scan, rng, lines = (
        RawScan((12, 16, 6), step_1=16, step_2=12),
        np.random.default_rng(0),
        cartesian_lines((12, 16, 6)),
    )
    for z, y in np.argwhere(rng.random((12, 16)) < 0.6).tolist():
        scan.add(lines[z, y], step_1=y, step_2=z)
    raw, before = scan.save(tmp_path / "raw.stream"), cluster.scheduler.n_tasks
    mrdnode("recon", raw, "-o", tmp_path / "out.h5", "-c", "cs", "--scheduler", cluster.scheduler_address)
    assert cluster.scheduler.n_tasks == before + 6
    assert np.array_equal(read(tmp_path / "out.h5"), pixels(scan.reconstruct("cs")).squeeze())
