"""Whatever becomes of a scan, all that the client sent is kept."""

import socket
import time

import pytest

from mrdnode.formats.mrd import wire
from support.network import config, counted, replies, serving, talk
from support.scans import cartesian_scan, ismrmrd, space

SCAN = cartesian_scan()
HEADER = counted(3, SCAN.xml)
DATA = SCAN.stream().removeprefix(HEADER)


def huge_header():
    scan = cartesian_scan()
    scan.header.encoding[0].reconSpace = space((30_000, 30_000))
    return counted(3, scan.xml)


@pytest.fixture(scope="module")
def recorder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node")
    with serving(folder, workers=1, most_connections=2, record_folder=folder / "tapes") as (_, node):
        yield node, folder / "tapes"


def recordings(folder):
    return [path.read_bytes() for path in folder.iterdir()]


@pytest.mark.parametrize(
    ("opening", "cause"),
    [
        (config("cartesian") + huge_header(), "reconSpace.matrixSize"),
        (config("cartesian") + counted(3, SCAN.xml[:-30]), "not well-formed"),
        (config("cartesian") + counted(3, "<other/>"), "not <ismrmrdHeader>"),
        (config("no header"), "no XML header"),
        (config("cartesian") + b"\xff\x7f", "unsupported type"),
        (config("cartesian") + b"\3\0\xff\xff\xff\x7f", "announces the header"),
        (config("nope") + HEADER, "unknown chain"),
        (HEADER + counted(5, "{broken"), "not valid JSON"),
    ],
    ids=range(8),
)
def test_a_refused_scan_is_recorded_though_it_comes_slowly(recorder, opening, cause):
    node, tapes = recorder
    with socket.create_connection(node, 60) as connection:
        connection.sendall(opening + DATA[:1000])
        answers = replies(connection)
        assert cause in next(answers)
        time.sleep(0.3)
        connection.sendall(DATA[1000:])
        assert list(answers)[-1].startswith("ERROR")
    assert opening + DATA in recordings(tapes)


def test_a_recording_has_the_clients_own_bytes_and_each_query_one_answer(recorder):
    node, tapes = recorder
    query = wire.encode(wire.Query(7, "mrdnode::version"))
    raw = counted(5, "hello") + query + config("cartesian") + HEADER + query + DATA[:-2] + query + wire.CLOSE
    assert talk(node, raw, parse=False).count(b"\7\0\7\0\0\0\0\0\0\0") == 3
    assert raw in recordings(tapes)


def test_a_probe_of_the_port_and_a_query_leave_no_recording(recorder):
    node, tapes = recorder
    before = set(tapes.iterdir())
    talk(node, b"")
    talk(node, wire.encode(wire.Query(1, "mrdnode::version")) + wire.CLOSE, parse=False)
    assert set(tapes.iterdir()) == before


@pytest.mark.slow
def test_a_scan_that_finds_the_node_full_is_recorded(tmp_path):
    with serving(tmp_path, workers=1, most_connections=1, record_folder=tmp_path / "tapes") as (_, node):
        with socket.create_connection(node, 60) as first:
            first.sendall(HEADER + DATA[:-2])
            answers = replies(first)
            next(reply for reply in answers if isinstance(reply, ismrmrd.Image))
            assert "the node is full" in talk(node, config("auto") + HEADER + DATA)[-1]
            first.sendall(wire.CLOSE)
            list(answers)
        assert config("auto") + HEADER + DATA in recordings(tmp_path / "tapes")
