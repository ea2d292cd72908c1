import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from support import phantoms
from support.commands import mrdnode, refusal
from support.network import config, replies, talk
from support.scans import RawScan, cartesian_lines, cartesian_scan, ismrmrd, read_images

TRUTH = phantoms.picture((24, 32), 2)


def test_an_image_leaves_as_soon_as_its_data_are_complete(node):
    scan = RawScan((24, 32), step_1=24, repetition=9)
    for line, data in enumerate(cartesian_lines((24, 32), 2)):
        scan.add(data, step_1=line)
    with socket.create_connection(node, timeout=60) as connection:
        connection.sendall(config("auto") + scan.stream()[:-2])
        image = next(reply for reply in replies(connection) if isinstance(reply, ismrmrd.Image))
    assert phantoms.error(image.data, TRUTH) < 1e-5


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (config("cartesain") + cartesian_scan().stream(), "did you mean 'cartesian'"),
        (config("/etc/passwd") + cartesian_scan().stream(), "unknown chain"),
        (config("gridding") + cartesian_scan((200, 256), 8).stream(), "gadget 'trajectory_units' at readout 0"),
        (config("auto") + cartesian_scan().stream()[:-700], "cut short"),
        (config("auto") + (1008).to_bytes(2, "little"), "no XML header"),
        (b"GET / HTTP/1.1\r\n\r\n", "unknown or unsupported type"),
    ],
    ids=range(6),
)
def test_an_error_comes_as_text_then_a_close_and_the_next_scan_works(node, raw, cause):
    last = talk(node, raw)[-1]
    assert last.startswith("ERROR")
    assert cause in last
    assert phantoms.error(talk(node, config("cartesian") + cartesian_scan().stream())[-1].data, TRUTH) < 1e-5


def test_scans_side_by_side_keep_apart(node):
    shapes = [(16 + 2 * number, 20) for number in range(6)]
    with ThreadPoolExecutor(6) as pool:
        images = pool.map(lambda shape: talk(node, config("auto") + cartesian_scan(shape).stream())[-1], shapes)
    assert max(phantoms.error(i.data, phantoms.picture(s, 2)) for i, s in zip(images, shapes, strict=True)) < 1e-5


def test_a_chain_file_is_sent_as_text(node, tmp_path):
    (tmp_path / "coils.yaml").write_text("steps: [include: prepare-cartesian, frames, fill_kspace, fft]")
    raw = cartesian_scan().save(tmp_path / "raw.bin")
    mrdnode("send", raw, "-o", tmp_path / "out.h5", "-c", tmp_path / "coils.yaml", "--to", node)
    assert phantoms.error(np.linalg.norm(read_images(tmp_path / "out.h5")[0].data, axis=0), TRUTH) < 1e-5


def test_the_client_reports_the_servers_error_and_writes_nothing(node, tmp_path):
    raw = cartesian_scan().save(tmp_path / "raw.bin")
    assert "unknown chain 'nope'" in refusal("send", raw, "-o", tmp_path / "out.h5", "-c", "nope", "--to", node)
    assert list(tmp_path.iterdir()) == [raw]


@pytest.mark.parametrize(
    ("reply", "cause"), [(None, "neither read nor replied"), (b"", "cut short"), (b"\4\0", "without an image")]
)
def test_the_client_never_hangs_on_a_faulty_server(tmp_path, reply, cause):
    raw, finished = cartesian_scan().save(tmp_path / "raw.bin"), threading.Event()

    def serve(listener):
        with listener.accept()[0] as connection:
            connection.makefile("rb").read(1026 + raw.stat().st_size)
            finished.wait(30) if reply is None else connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        message = refusal(
            "send", raw, "-o", tmp_path / "out.h5", "--to", address, "--timeout", 0.5 if reply is None else 30
        )
        finished.set()
    assert cause in message


def test_a_port_in_use_is_named(node):
    assert f"cannot listen on {node}" in refusal("serve", "--port", node.port)
