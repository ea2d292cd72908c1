"""Each fault ends one scan, and a good scan then succeeds on the same server."""

import errno
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrdnode.formats.mrd.sockets import Address
from mrdnode.node.server.settings import load_settings
from support import network, phantoms
from support.commands import mrdnode, refusal
from support.network import config, counted, replies, talk
from support.scans import cartesian_scan, ismrmrd, read_images, xsd

GOOD = cartesian_scan().stream()
PLUG_IN = """
import os, time
from collections.abc import Iterator
from pathlib import Path
import numpy as np
from mrdnode.core import Acquisitions, Gadget, Image, Scan

class Trouble(Gadget):
    kind: str

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            if self.kind == "raise":
                raise KeyError("oops")
            if self.kind == "crash":
                os.abort()
            time.sleep(99 if self.kind == "hang" else 0)
            while self.kind == "spin":
                pass
            yield from [image.edited(np.ones((1, 1, 999, 999)))] * 20

class Gate(Gadget):
    def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Acquisitions]:
        while not Path(__file__).with_name("open").exists():
            scan.note("waiting")
            sum(range(99999))
        yield from blocks
"""


def trouble(kind):
    return counted(2, f"steps: [include: cartesian, trouble: {{kind: {kind}}}]") + GOOD


def serving(folder, **options):
    (folder / "trouble.py").write_text(PLUG_IN)
    return network.serving(folder, gadget_folders=[folder], **options)


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    limits = {"idle_timeout_s": 1, "hang_timeout_s": 1.5, "busy_timeout_s": 2.5, "most_scan_gb": 0.01}
    with serving(tmp_path_factory.mktemp("node"), **limits) as (_, address):
        yield address
        assert_works(address)


def assert_works(node):
    assert phantoms.error(talk(node, config("cartesian") + GOOD)[-1].data, phantoms.picture((24, 32), 2)) < 1e-5


def logged(caplog, words):
    deadline_s = time.monotonic() + 30
    while words not in caplog.text and time.monotonic() < deadline_s:
        time.sleep(0.05)
    return words in caplog.text


def header_of(size):
    scan = cartesian_scan()
    scan.header.encoding[0].encodedSpace.matrixSize = xsd.matrixSizeType(x=size, y=size, z=size)
    return scan.stream()


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (trouble("raise"), "gadget 'trouble' at the image of series 0: KeyError"),
        (trouble("crash"), "crashed"),
        (trouble("hang"), "gadget 'trouble' made no progress for 1.5 s"),
        (trouble("spin"), "gadget 'trouble' made no progress for"),
        (GOOD[:-900], "sent nothing"),
        (GOOD[:20], "sent nothing"),
        (GOOD[:-2] + GOOD[-854:-2] * 14_000, "larger than the node's limit"),
        (header_of(60_000), "the limit is 200 (most_image_gb)"),
        (counted(3, "<a>" * 99 + "</a>" * 99) + b"\4\0", "nested more than 32"),
        (counted(3, '<!DOCTYPE a [<!ENTITY b "c">]><a/>') + b"\4\0", "entities"),
        (counted(2, "steps: [include: ../trouble.yaml]") + GOOD, "unknown chain"),
        (counted(2, "steps: [os.system]") + GOOD, "unknown gadget"),
        (counted(2, "steps: [include: fusion]\nset: {fuse.volume: x.h5}") + GOOD, "names a file"),
        (counted(2, "steps: [include: off-resonance]\nset: {off_resonance.file: x.npy}") + GOOD, "names a file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_ends_with_text_and_a_close(impatient, raw, cause):
    assert cause in talk(impatient, raw, hang_up=False)[-1]
    assert_works(impatient)


@pytest.mark.slow
def test_a_client_that_vanishes_or_never_reads(impatient, caplog):
    with socket.create_connection(impatient) as connection:
        connection.sendall(GOOD[: GOOD.index(b"</ismrmrdHeader>") + 400])  # Too little to draw a reply.
    assert logged(caplog, "cut short")
    with socket.create_connection(impatient) as connection:
        connection.sendall(trouble("flood"))
        assert logged(caplog, "read nothing")
    assert_works(impatient)


def test_a_full_disk(impatient):
    with mock.patch("mrdnode.node.server.spool.os", wraps=os) as disk:
        disk.write.side_effect = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        assert "No space left" in talk(impatient, GOOD)[-1]
    assert_works(impatient)


@pytest.mark.slow
@settings(max_examples=120)
@given(st.data())
def test_streams_cut_and_corrupted_at_any_byte(node, data):
    raw = bytearray(config("cartesian") + cartesian_scan((4, 6), 1).stream())
    for _ in range(data.draw(st.integers(0, 3))):
        raw[data.draw(st.integers(1000, len(raw) - 1))] = data.draw(st.integers(0, 255))
    reply = talk(node, raw[: data.draw(st.just(len(raw)) | st.integers(0, len(raw)))], parse=False)
    assert reply.endswith(b"\4\0")
    assert not any(sign in reply for sign in (b"Traceback", b"crashed", b"Error:")), reply[-300:]


@pytest.mark.slow
def test_a_slow_chain_does_not_stall_the_scanner_and_every_scan_is_recorded(tmp_path, caplog):
    caplog.set_level(logging.INFO, "mrdnode")
    big, tapes = cartesian_scan((256, 512), 16), tmp_path / "tapes"
    big.header.subjectInformation = xsd.subjectInformationType(patientName="Private^Person")
    big.items *= 4
    with serving(tmp_path, workers=1, record_folder=tapes, record_gb=0.08, health_port=0) as (server, node):
        with socket.create_connection(node, 30) as slow, socket.create_connection(node, 30) as queued:
            slow.sendall(counted(2, "steps: [gate, include: cartesian]") + big.stream())
            queued.sendall(config("default_short.xml") + GOOD)
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"http://127.0.0.1:{server.health_port}/health"
            ) as page:
                assert json.load(page)["running"] == 1
            (tmp_path / "open").touch()
            assert isinstance(list(replies(slow))[-1], ismrmrd.Image)
            image = list(replies(queued))[-1]
        recording = min(tapes.iterdir(), key=lambda path: path.stat().st_size)
        mrdnode("recon", recording, "-o", tmp_path / "again.h5")
        assert np.array_equal(read_images(tmp_path / "again.h5")[0].data, image.data)
        assert "unknown chain" in talk(node, config("nope") + big.stream(), hang_up=False)[-1]
        assert [path.stat().st_size for path in tapes.iterdir() if path != recording] == [1026 + len(big.stream())]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{server.health_port}/metrics"
        ) as page:
            assert 'mrdnode_scans_total{outcome="done"} 2\n' in page.read().decode()
    assert "fft 0." in caplog.text
    assert "Private" not in caplog.text


@pytest.mark.slow
def test_tls_with_client_certificates_and_the_allow_list(tool, tmp_path):
    for name in ("node", "client", "stranger"):
        command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -addext subjectAltName=IP:127.0.0.1"
        pem = subprocess.check_output(
            [tool("openssl"), *command.split(), "-subj", f"/CN={name}", "-keyout", "/dev/stdout"],
            stderr=subprocess.DEVNULL,
        )
        (tmp_path / name).write_bytes(pem)
    (tmp_path / "raw").write_bytes(GOOD)
    tls = {"tls_certificate": tmp_path / "node", "tls_client_ca": tmp_path / "client"}
    with serving(tmp_path, workers=1, allow=["127.0.0.0/31"], **tls) as (_, node):
        send = ["send", tmp_path / "raw", "-o", tmp_path / "out.h5", "--to", node]
        refusal(*send)
        refusal(*send, "--tls-ca", tmp_path / "node", "--tls-certificate", tmp_path / "stranger")
        with socket.create_connection(node, 5, ("127.0.0.2", 0)) as outsider:
            assert outsider.recv(9) == b""
        mrdnode(*send, "--tls-ca", tmp_path / "node", "--tls-certificate", tmp_path / "client")
    assert phantoms.error(read_images(tmp_path / "out.h5")[0].data, phantoms.picture((24, 32), 2)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_sigterm_lets_a_scan_finish_and_a_kill_leaves_its_recording(tmp_path, number):
    command = [sys.executable, "-m", "mrdnode.node", "serve", "--port", "0", "--workers", "1", "--record", tmp_path]
    scan = cartesian_scan()
    scan.header.encoding[0].encodingLimits.repetition = xsd.limitType(minimum=0, maximum=1, center=0)
    scan.add(scan.items[0].data, repetition=1)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            node = Address.parse(process.stderr.readline().split()[-1])
            with socket.create_connection(node, 30) as connection:
                connection.sendall(config("cartesian") + scan.stream()[:-100])
                answers = replies(connection)
                image = next(reply for reply in answers if isinstance(reply, ismrmrd.Image))
                process.send_signal(number)
                if number == signal.SIGTERM:
                    assert "stopping" in process.stderr.readline()
                    connection.sendall(scan.stream()[-100:])
                    assert list(answers)[-1].repetition == 1
            assert process.wait(30) == (0 if number == signal.SIGTERM else -number)
        finally:
            process.kill()
    mrdnode("recon", *tmp_path.glob("*.stream"), "-o", tmp_path / "again.h5", "--partial")
    assert np.array_equal(read_images(tmp_path / "again.h5")[0].data, image.data)


def test_flags_override_the_environment_which_overrides_the_file(tmp_path, monkeypatch):
    (tmp_path / "node.yaml").write_text("port: 1\nworkers: 3\nrecord_gb: 1e-1\nspool_folder: here")
    monkeypatch.setenv("MRDNODE_PORT", "2")
    monkeypatch.setenv("MRDNODE_WORKERS", "4")
    monkeypatch.setenv("MRDNODE_ALLOW", "127.0.0.1, 127.1.0.0/16")
    found = load_settings(tmp_path / "node.yaml", port=5)
    assert (found.port, found.workers, found.record_gb, found.spool_folder, len(found.allow)) == (
        5,
        4,
        0.1,
        tmp_path / "here",
        2,
    )
    monkeypatch.setenv("MRDNODE_WORKERS", "many")
    assert "MRDNODE_WORKERS" in refusal("serve")
