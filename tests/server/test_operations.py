"""What an operator meets: the health routes, the unit file, and a machine without a home."""

import http.client
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from mrdnode.node import folders
from mrdnode.node.server.noise_store import NoiseStore
from support.commands import mrdnode
from support.network import config, serving, talk
from support.scans import cartesian_scan, xsd

ROOT = Path(__file__).parents[2]


def fetch(port, route, method="GET"):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, route)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_prometheus_reads_the_metrics_and_no_client_writes_in_them_or_the_log(tmp_path, caplog):
    caplog.set_level(logging.INFO, "mrdnode")
    with serving(tmp_path, workers=1, health_port=0) as (server, node):
        before = list(text_string_to_metric_families(fetch(server.health_port, "/metrics")[1]))
        talk(node, config("cartesian") + cartesian_scan().stream())
        reply = talk(node, config('a"}\x1b[2J\nforged 1') + cartesian_scan().stream())[-1]
        families = list(text_string_to_metric_families(fetch(server.health_port, "/metrics?job=x")[1]))
        status, page = fetch(server.health_port, "/health?probe=1")
        assert (status, json.loads(page)) == (200, {"idle": 1, "running": 0, "queued": 0})
        assert [fetch(server.health_port, route, "HEAD")[0] for route in ("/health/", "/other?/health")] == [200, 404]
    assert [family.name for family in before] == [family.name for family in families]
    assert all(family.documentation and family.type in ("counter", "gauge") for family in families)
    values = {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
    assert values["mrdnode_scans_total", "done"] == values["mrdnode_scans_total", "failed"] == 1
    assert values["mrdnode_images_total",] == values["mrdnode_idle_now",] == 1
    assert len(values) == 9
    for text in (reply.rstrip("\n"), caplog.messages[-1]):
        assert text.isprintable()
        assert r"\x1b[2J\nforged" in text


def test_systemd_accepts_the_unit(tool, tmp_path):
    unit = re.search(r"```ini\n(.*?)```", (ROOT / "docs" / "server.md").read_text(), re.DOTALL)[1]
    program = re.search(r"ExecStart=(\S+)", unit)[1]
    (tmp_path / "mrdnode.service").write_text(unit.replace(program, sys.executable))
    command = [tool("systemd-analyze"), "verify", "--man=no", tmp_path / "mrdnode.service"]
    verdict = subprocess.run(command, capture_output=True, text=True)
    # An unknown key or a bad value is only remarked on, with status 0.
    assert (verdict.returncode, "mrdnode.service" in verdict.stdout + verdict.stderr) == (0, False), verdict.stderr


def noise_and_citing_header():
    noise, citing = cartesian_scan(), cartesian_scan().header
    noise.items.clear()
    noise.add_noise(np.random.default_rng(0), 1, 2)
    position, cited = (
        xsd.patientPositionType.HFS,
        xsd.measurementDependencyType(dependencyType="Noise", measurementID="n"),
    )
    noise.header.measurementInformation = xsd.measurementInformationType(measurementID="n", patientPosition=position)
    citing.measurementInformation = xsd.measurementInformationType(
        measurementDependency=[cited], patientPosition=position
    )
    return noise, citing


def test_noise_scans_in_the_released_place_are_read_where_the_platform_has_another(tmp_path, monkeypatch):
    noise, citing = noise_and_citing_header()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.setattr("platformdirs.user_state_path", lambda name: tmp_path / "Library" / name)
    released = tmp_path / ".local" / "state" / "mrdnode" / "noise"
    released.mkdir(parents=True)
    noise.save(released / "1b16b1df538ba12dc3f97edbb85caa70.stream")  # SHA-256 of "n"
    assert sum(map(len, NoiseStore.by_default().noise_for(citing))) == 8


def test_a_temporary_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = folders.temporary_folder()
    assert usual == folders.temporary_folder()
    usual.chmod(0o777)
    assert folders.temporary_folder() != usual


# A user whom the system does not know, as under `docker run --user`, and who can write nowhere but in TMPDIR.
HOMELESS = """
import os, pwd, sys

open_to_us = (os.environ["TMPDIR"], "/dev")

def unknown(uid):
    raise KeyError(uid)

def read_only(event, arguments):
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
    if writes and not isinstance(arguments[0], int) and not str(arguments[0]).startswith(open_to_us):
        raise PermissionError(30, "Read-only file system", arguments[0])

pwd.getpwuid, access = unknown, os.access
os.access = lambda path, mode: access(path, mode) and (not mode & os.W_OK or str(path).startswith(open_to_us))
sys.addaudithook(read_only)
"""


@pytest.mark.slow
def test_the_node_runs_without_a_home_from_a_read_only_install(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HOMELESS)
    noise, citing = noise_and_citing_header()
    scan = cartesian_scan()
    scan.header = citing
    environment = {"TMPDIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-m", "mrdnode.node", "serve", "--port", "0", "--workers", "1"]
    with subprocess.Popen(command, env=environment, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "set noise_folder" in process.stderr.readline()
            address = next(line for line in process.stderr if "listening" in line).split()[-1]
            mrdnode("send", noise.save(tmp_path / "noise"), "-o", tmp_path / "none.h5", "--to", address)
            said = mrdnode("send", scan.save(tmp_path / "scan"), "-o", tmp_path / "out.h5", "--to", address).err
        finally:
            process.terminate()
    assert "the noise scan that the header cites is used" in said
    assert list((tmp_path / f"mrdnode-{os.geteuid()}" / "numba").rglob("*.nbi"))
    assert not (tmp_path / "~").exists()
