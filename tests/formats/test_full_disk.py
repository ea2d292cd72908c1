"""A limit on the size of files stands in for a full disk. It is set in a child, which may also crash."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import phantoms
from support.scans import RawScan

# Runs each command under limits that rise until it succeeds.
SWEEP = """
import json, os, resource, sys
from pathlib import Path
from support.commands import run_mrdnode

def files():
    return {str(path): path.stat().st_size for path in Path().rglob("*") if path.is_file()}

for number, command in enumerate(json.loads(sys.argv[1])):
    os.chdir(os.environ["TMPDIR"])
    os.mkdir(f"free{number}"), os.mkdir(f"full{number}")
    os.chdir(f"free{number}")
    assert run_mrdnode(*command).status == 0
    whole, tries = files(), []
    os.chdir(f"../full{number}")
    largest = max(whole.values())
    for limit in (0, largest // 7, largest // 2, largest - 200, 100 * largest):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        outcome = run_mrdnode(*command)
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        tries.append([outcome.status, outcome.err, list(map(str, Path().iterdir()))])
    print(json.dumps(tries))
"""


def noisy_slices(path, slices=3):
    scan, rng = RawScan((48, 64), step_1=48, slice=slices), np.random.default_rng(0)
    for number in range(slices):
        for line in range(48):
            scan.add(phantoms.complex_noise(rng, 4, 64), step_1=line, slice=number)
    return str(scan.save(path))


def assert_each_fails_cleanly(commands, folder):
    child = subprocess.run(
        [sys.executable, "-B", "-c", SWEEP, json.dumps(commands)],
        env={"TMPDIR": str(folder), "PYTHONPATH": str(Path(__file__).parents[1]), "HOME": str(Path.home())},
        capture_output=True,
        text=True,
    )
    assert (child.returncode, child.stderr) == (0, "")
    for command, line in zip(commands, child.stdout.splitlines(), strict=True):
        *failures, success = json.loads(line)
        assert success[0] == 0, command
        for status, said, left in failures:
            assert (status, left) == (1, []), command
            assert said.splitlines()[-1].startswith("error: cannot write "), command
            assert said.endswith(": File too large\n"), command


@pytest.mark.slow
def test_every_format_ends_with_the_cause_and_leaves_no_file(tmp_path):
    raw = noisy_slices(tmp_path / "raw.stream")
    endings = ["h5", "stream", "stream.gz", "npy", "nii", "nii.gz", "dcm", "png", "gif"]
    commands = [["recon", raw, "-c", "cartesian", "-o", f"out.{ending}"] for ending in endings]
    assert_each_fails_cleanly([*commands, ["convert", raw, "-o", "out.h5"]], tmp_path)


@pytest.mark.slow
def test_so_do_the_other_writers_and_a_file_that_outgrows_the_cache_of_hdf5(tmp_path):
    raw, large = noisy_slices(tmp_path / "raw.stream"), noisy_slices(tmp_path / "large.stream", 100)
    commands = [
        ["convert", large, "-o", "out.h5"],
        ["report", raw, "-o", "page.html"],
        ["scan", "cartesian", "-o", "raw.h5"],
    ]
    assert_each_fails_cleanly(commands, tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("command", [["convert", "-o", "-"], ["info"]])
def test_a_full_standard_output(tmp_path, command):
    with Path("/dev/full").open("wb") as full:
        arguments = [sys.executable, "-m", "mrdnode.node", *command, noisy_slices(tmp_path / "raw.stream")]
        child = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (child.returncode, child.stderr) == (1, "error: cannot write standard output: No space left on device\n")
