import json
import queue
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

from mrdnode.conformance.clients import check_client
from support.commands import mrdnode
from support.network import config, counted, talk
from support.scans import cartesian_scan, ismrmrd


class Toy(socketserver.StreamRequestHandler):
    """A server written with the ismrmrd package alone, with one fault."""

    def handle(self):
        fault, lines = self.server.fault, []
        with suppress(Exception):
            for item in ismrmrd.ProtocolDeserializer(self.rfile).deserialize():
                if isinstance(item, ismrmrd.Waveform) and fault == "dies of waveforms":
                    return
                if isinstance(item, str) and item.startswith("{") and fault == "":
                    break
                lines += [item] * isinstance(item, ismrmrd.Acquisition)
                if lines and lines[-1].is_flag_set(8):
                    self.send_image(lines, fault)
                    lines = []
        if fault == "never closes" and not lines:
            self.rfile.read()
        self.wfile.write(b"\4\0")
        with suppress(OSError):
            self.rfile.read()

    def send_image(self, lines, fault):
        kspace = np.fft.ifftshift([line.data[0] for line in lines])
        pixels = np.abs(np.fft.fftshift((np.fft.fft2 if fault == "wrong transform" else np.fft.ifft2)(kspace)))[
            :, 32:96
        ]
        image = ismrmrd.Image.from_array(pixels.astype(np.float32), lines[0], image_type=1, field_of_view=(256, 192, 5))
        image.slice, image.repetition = lines[0].idx.slice, lines[0].idx.repetition * (fault != "forgets repetitions")
        image.position[0] += 100 * (fault == "corner for centre")
        self.wfile.write({"garbles": b"\x09\x09", "echoes": counted(3, b"<a/>")}.get(fault, b""))
        if fault != "silent":
            self.wfile.write((1022).to_bytes(2, "little"))
            image.serialize_into(self.wfile.write)


def verdict(fault):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Toy) as server:
        server.fault, server.daemon_threads = fault, True
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        command = ["check", "--server", f"127.0.0.1:{server.server_address[1]}", "-c", "any", "--strict", "--json"]
        try:
            return json.loads(
                mrdnode(*command, "--timeout", 0.3 if fault == "never closes" else 30, status=int(bool(fault))).out
            )
        finally:
            server.shutdown()


def test_a_sound_server_passes():
    assert all(verdict(None)["cases"].values())


def test_declining_an_optional_request_is_no_fault():
    assert [(note["rule"], note["case"]) for note in verdict("")["notes"]] == [("server.refused", "JSON parameters")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "rule", "case"),
    [
        ("wrong transform", "server.orientation", None),
        ("corner for centre", "server.geometry", None),
        ("forgets repetitions", "server.counters", "slices and repetitions"),
        ("dies of waveforms", "server.no-close", "waveforms in between"),
        ("never closes", "server.timeout", None),
        ("silent", "server.no-image", None),
        ("echoes", "server.message", None),
        ("garbles", "stream.framing", None),
    ],
)
def test_a_faulty_server_fails_the_right_cases(fault, rule, case):
    report = verdict(fault)
    failed = [name for name, passed in report["cases"].items() if not passed]
    assert report["findings"][0]["rule"] == rule
    assert rule != "server.orientation" or report["findings"][0]["found"] == "it is turned by 180°"
    assert failed == [case] if case else failed[0] == "an ordinary scan"


def test_our_node_passes(node):
    assert (
        "default.xml: 0 errors, 0 warnings, 0 notes"
        in mrdnode("check", "--server", node, "--strict", "--timeout", 90).out
    )


def test_a_client_is_checked_after_its_extra_connection():
    ports = queue.SimpleQueue()
    with ThreadPoolExecutor(1) as pool:
        findings = pool.submit(check_client, "127.0.0.1", 0, None, 30, ports.put)
        address = ("127.0.0.1", ports.get(timeout=30))
        socket.create_connection(address).close()
        before = talk(address, config("noise") + b"\4\0")
        texts = talk(address, cartesian_scan().stream())
    assert before == []
    assert [finding.rule.id for finding in findings.result().of("error")] == ["stream.no-config"]
    assert "stream.no-config" in texts[0]
