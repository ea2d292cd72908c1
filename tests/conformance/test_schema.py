"""Our verdict on a header, against xmllint's."""

import copy
import random
import subprocess
import xml.etree.ElementTree as ET

import h5py
import pytest

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.schema import check_structure

VALUES = [
    "",
    "0",
    "7",
    "-1",
    "65536",
    "1.5",
    "1e3",
    "1,5",
    "INF",
    "nan",
    "abc",
    "HFS",
    "M",
    "radial",
    "2020-02-29",
    "2021-02-29",
    "12:30:00",
    "9" * 20,
]


def mutated(root, rng):
    root = copy.deepcopy(root)
    parent = rng.choice([element for element in root.iter() if len(element)])
    child, other = rng.choice(parent), rng.choice(list(root.iter()))
    match rng.randrange(7):
        case 0:
            parent.remove(child)
        case 1:
            parent.insert(list(parent).index(child), copy.deepcopy(child))
        case 2:
            parent.remove(child)
            parent.insert(rng.randint(0, len(parent)), child)
        case 3:
            child.tag = other.tag
        case 4:
            child.set("unit", "mm")
        case _:
            child.text = rng.choice(VALUES)
    return ET.tostring(root)


@pytest.mark.slow
def test_verdicts_agree_on_real_headers_and_their_mutations(data, tool, tmp_path):
    headers, rng = [], random.Random(0)
    for path in [
        *sorted((data / "raw").iterdir()),
        data / "not-raw" / "protocol-only.h5",
        data / "wire" / "shepp-logan-32.h5",
    ]:
        with h5py.File(path, "r") as file:
            headers.append(file["dataset/xml"][0])
    headers += [mutated(root, rng) for root in map(ET.fromstring, list(headers)) for _ in range(200)]
    for number, header in enumerate(headers):
        (tmp_path / str(number)).write_bytes(header)
    command = [tool("xmllint"), "--noout", "--nonet", "--schema", tool("/usr/share/ismrmrd/schema/ismrmrd.xsd")]
    lines = subprocess.run(
        [*command, *map(str, range(len(headers)))], cwd=tmp_path, capture_output=True, text=True
    ).stderr.splitlines()
    valid, disputed = {int(line.split()[0]) for line in lines if line.endswith(" validates")}, []
    for number, header in enumerate(headers):
        check_structure(header, findings := Findings())
        if bool(findings.of("error")) == (number in valid):
            disputed.append(
                [*map(str, findings.of("error")), *(line for line in lines if line.startswith(f"{number}:"))]
            )
    assert disputed == []
    assert 100 < len(valid) < len(headers) - 100
