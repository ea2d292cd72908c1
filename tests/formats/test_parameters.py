"""FIRE's JSON and other ordinary messages, by replay and through the server."""

import io

import numpy as np
import pytest

from mrdnode.core import ChainError
from mrdnode.formats.mrd import wire
from mrdnode.node import reconstruct
from support import phantoms
from support.network import counted, talk
from support.scans import cartesian_scan, ismrmrd, pixels

SCAN, TRUTH = cartesian_scan(), phantoms.picture((24, 32), 2)
CONFIG, HEADER = counted(2, "steps: [include: cartesian, scale: {factor: 1}]"), counted(3, SCAN.xml)
DATA = SCAN.stream().removeprefix(HEADER)
JSON = '{"parameters": {"scale__factor": 1000, "url": "a//b # c, }"}}'


def replayed(raw):
    return reconstruct(io.BytesIO(raw))


@pytest.mark.parametrize(
    "opening",
    [
        *(HEADER + counted(5, JSON.encode(each)) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        HEADER + counted(5, JSON.encode("utf-16") + b"\0"),
        HEADER + counted(5, f"// one\r\n# two\n/* {{three}} */ {JSON} // four"),
        HEADER + counted(5, '{"parameters": {\n"scale__factor": "1000", // why\n},}'),
        HEADER + counted(5, "INFO connected") + counted(5, JSON),
        counted(5, JSON) + HEADER,
        HEADER + counted(5, JSON.replace(": ", ":\xa0")),
    ],
    ids=range(10),
)
def test_json_as_people_save_it_is_used(node, opening):
    assert phantoms.error(pixels(replayed(CONFIG + opening + DATA)), 1000 * TRUTH) < 1e-5
    assert phantoms.error(talk(node, CONFIG + opening + DATA)[-1].data, 1000 * TRUTH) < 1e-5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"My settings\n{JSON}", "not valid JSON: Expecting value: line 1"),
        ("// note\n" + JSON.replace('"', "'"), "not valid JSON: .* line 2 column 2"),
        (f"[{JSON}]", "should have the form"),
        ('{"parameters": 3}', "should have the form"),
    ],
)
def test_json_that_cannot_be_read_is_named(text, cause):
    with pytest.raises(ChainError, match=cause):
        replayed(CONFIG + HEADER + counted(5, text) + DATA)


@pytest.mark.parametrize(
    "rest",
    [
        counted(5, '{"config": "grappa"}') + DATA,
        counted(5, JSON.replace("param", "Param")) + DATA,
        DATA[:-2] + counted(5, JSON) + wire.CLOSE,
    ],
    ids=range(3),
)
def test_json_that_is_not_used_gives_a_warning(rest):
    assert any("JSON" in each and "not used" in each for each in replayed(CONFIG + HEADER + rest).warnings)


@pytest.mark.parametrize("array", [np.arange(6, dtype=np.complex64).reshape(2, 3), np.zeros((0, 4)), np.array(2.0)])
def test_arrays_that_the_ismrmrd_package_writes_are_passed_by(node, array):
    ismrmrd.ProtocolSerializer(out := io.BytesIO()).serialize(array)
    message = out.getvalue()
    [read] = wire.Decoder(io.BytesIO(message + wire.CLOSE).readinto, "it")
    assert np.array_equal(read.values.reshape(read.sizes), array)
    assert wire.encode(read) == message
    raw = message + HEADER + message + DATA[:-2] + message + wire.CLOSE
    result = replayed(raw)
    assert phantoms.error(pixels(result), TRUTH) < 1e-5
    assert sum("message 1030" in note for note in result.notes) == 1
    assert phantoms.error(talk(node, raw)[-2].data, TRUTH) < 1e-5


def test_spaces_around_the_name_of_a_chain():
    text = '{"parameters": {"config": " cartesian ", "customconfig": " "}}'
    assert pixels(replayed(counted(2, "steps: [none]") + HEADER + counted(5, text) + DATA)).size == TRUTH.size
