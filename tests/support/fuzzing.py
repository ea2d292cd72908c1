"""Seeded damage to bytes, XML and typed text, and the parsers that must take it with a result or a named refusal."""

import io
import random
import re
import xml.etree.ElementTree as ET
from copy import deepcopy
from functools import cache
from importlib.resources import files

import numpy as np

from mrdnode.conformance import reports
from mrdnode.conformance.findings import Findings
from mrdnode.conformance.streams import check_stream
from mrdnode.core import Image, Scan, Text
from mrdnode.core.documents import decode, parse_document
from mrdnode.core.limits import Limits, expected_bytes
from mrdnode.core.settings import validate
from mrdnode.core.standard import ACQUISITION_HEADER, IMAGE_HEADER
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.anonymous import Anonymizer
from mrdnode.formats.mrd.header import read_header, write_header
from mrdnode.formats.source import Source
from mrdnode.formats.sources import open_source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import Pipeline
from mrdnode.node.server.settings import NodeSettings
from support import phantoms
from support.network import counted
from support.scans import cartesian_scan, full_header, trajectory_scan, xsd

NUMBERS = ["0", "-1", "1", "2", "3", "255", "4000", "65535", "65536", "1e-300", "1e-9", "1e30", "1e308", "0.5"]
WORDS = [
    *NUMBERS,
    "nan",
    "-inf",
    "9" * 5000,
    "",
    " ",
    "true",
    "null",
    "é\x9b",
    "²",
    "٣",
    "2024-13-45",
    "25:61:00",
    "x" * 300,
]
SIGNS = [
    *"[]{}:,-#&*!|>'\"%@`?\t\n\0\\/<",
    "&a ",
    "*a",
    "<<: ",
    "!!binary ",
    "---\n",
    '"\\ud800"',
    '"\\U7fffffff"',
    "\ufeff",
    '"\\0"',
]
GADGETRON = """<configuration><version>2</version><stream>
<gadget><classname>NoiseAdjustGadget</classname></gadget>
<gadget><classname>PCACoilGadget</classname></gadget>
<gadget><classname>CoilReductionGadget</classname><property name="coils_out" value="8"/></gadget>
<gadget><classname>RemoveROOversamplingGadget</classname></gadget>
<gadget><classname>AcquisitionAccumulateTriggerGadget</classname>
<property><name>trigger_dimension</name><value>repetition</value></property></gadget>
<gadget><classname>BucketToBufferGadget</classname><property name="split_slices" value="true"/></gadget>
<gadget><classname>SimpleReconGadget</classname></gadget>
<gadget><classname>ImageArraySplitGadget</classname></gadget>
<gadget><classname>ExtractGadget</classname><property><name>extract_mask</name><value>1</value></property></gadget>
<gadget><classname>AutoScaleGadget</classname><property><name>max_value</name><value>2048</value></property></gadget>
</stream></configuration>"""
JSON = '{"parameters": {"config": "cartesian", "frames__views": "3", "fft.resize": "none", "other": [1, null]}}'


def damaged_bytes(raw, rng):
    raw = bytearray(raw)
    for _ in range(rng.randint(1, 4)):
        at, size = rng.randrange(len(raw) + 1), rng.choice([1, 1, 2, 4, 8, 60])
        other = rng.choice(
            [rng.randbytes(size), b"\xff" * size, bytes(size), raw[rng.randrange(len(raw) + 1) :][:size]]
        )
        raw[at : at + rng.choice([size, size, size, 0, 2 * size])] = other
    return bytes(raw)


def damaged_xml(xml, rng):
    root = ET.fromstring(xml)
    pairs = [(parent, child) for parent in root.iter() for child in parent]
    for parent, child in rng.sample(pairs, rng.randint(1, 5)):
        match rng.randrange(8):
            case 0:
                parent.remove(child)
            case 1:
                rng.choice(pairs)[0].append(deepcopy(child))
            case 2:
                parent.append(deepcopy(child))
            case _ if child.get("value"):
                child.set("value", rng.choice(WORDS))
            case choice:
                child.text = rng.choice(WORDS if choice < 5 else NUMBERS)
    return damaged_bytes(ET.tostring(root), rng) if rng.random() < 0.15 else ET.tostring(root)


def damaged_text(text, rng):
    tokens = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(tokens))
        tokens[at] = rng.choice([rng.choice(WORDS), rng.choice(SIGNS), rng.choice(tokens), f"[{tokens[at]}]", "{}"])
    return "".join(tokens)


@cache
def _catalogue():
    return Catalogue()


@cache
def _automatic():
    return Pipeline.named("auto", _catalogue())


@cache
def _chains():
    folder = files("mrdnode.chains")
    return sorted(
        each.read_text() for each in [*folder.iterdir(), *(folder / "fragments").iterdir()] if ".yaml" in each.name
    )


@cache
def _messages():
    scan = cartesian_scan((2, 4), 1)
    scan.add_waveform(np.ones((2, 3)), 0, 1, 2500)
    compressed = np.zeros((), ACQUISITION_HEADER)
    compressed["flags"], compressed["active_channels"], compressed["number_of_samples"] = 1 << 53, 1, 2
    others = [
        Image(np.ones((1, 1, 2, 2), np.float32), np.zeros((), IMAGE_HEADER), {"WindowCenter": 1}),
        wire.PlainArray((2, 1), np.ones(2)),
        wire.DicomFile(b"DICM", "a", {"b": 1}),
        wire.Query(1, "version"),
        wire.Response(1, "4"),
        wire.Dependency({"a": 1}),
        Text("words"),
    ]
    nhlbi = b"\x0f\0\0\0" + (4).to_bytes(8, "little") + np.float32(1).tobytes() + b"\4ab"
    opening = [counted(2, "steps: [route]"), counted(3, "<ismrmrdHeader/>"), counted(5, JSON)]
    return [
        *opening,
        scan.stream()[6 + len(scan.xml) : -2],
        b"\xf0\3" + compressed.tobytes() + nhlbi,
        *map(wire.encode, others),
    ]


def wire_messages(rng):
    parts = list(_messages())
    chosen = rng.randrange(len(parts))
    parts[chosen] = damaged_bytes(parts[chosen], rng)
    raw = b"".join(parts) + wire.CLOSE
    check_stream(wire.Decoder(io.BytesIO(raw).readinto, "it"), findings := Findings(), None)
    ET.fromstring(reports.as_junit(findings, "it", True))
    with open_source(io.BytesIO(raw)) as source:
        for message in source.messages:
            wire.encode(message)


def header(rng):
    read = read_header(damaged_xml(full_header(), rng))[0]
    read_header(write_header(read))
    read_header(Anonymizer().header(read))
    Limits().check_header(read)
    assert expected_bytes(read, 8) >= 0
    Scan(read).sampling()


def _load(config, parameters=None):
    for chain in Pipeline.asked_for(Source("it", None, iter(()), config, parameters), _catalogue()).chains.values():
        chain.as_yaml()


def chain(rng):
    _load(wire.ConfigText(damaged_text(rng.choice(_chains()), rng)))


def gadgetron_config(rng):
    _load(wire.ConfigText(damaged_xml(GADGETRON, rng).decode(errors="replace")))


def parameters(rng):
    _load(wire.ConfigName("cartesian"), damaged_text(JSON, rng))


def settings(rng):
    text = damaged_text(re.sub("#.*\n", "", (files("mrdnode.config") / "node.yaml").read_text()), rng)
    document = parse_document(decode(damaged_bytes(text.encode(), rng), "it") if rng.random() < 0.2 else text, "it")
    assert validate(NodeSettings, document.value or {}, document.where).limits.memory_bytes >= 0


def whole_scan(rng):
    """Damage that the parsers let through goes on to the gadgets."""
    radial = rng.random() < 0.4
    scan = trajectory_scan(phantoms.spokes(np.arange(12.0), 16), (8, 8), 2) if radial else cartesian_scan((8, 12), 2)
    scan.header.sequenceParameters = xsd.sequenceParametersType(TR=[5.0], TE=[2.0])
    if not radial and rng.random() < 0.3:
        scan.accelerated(1, mode="embedded")
    raw = bytearray(scan.stream()[6 + len(scan.xml) :])
    size = (len(raw) - 2) // len(scan.items)
    for _ in range(rng.randint(0, 3)):
        at, value = 2 + 2 * rng.randrange(170), rng.choice([b"\xff\xff", b"\xff\x7f", b"\1\0", rng.randbytes(2)])
        for row in rng.choice([[rng.randrange(len(scan.items))], range(len(scan.items))]):
            raw[row * size + at : row * size + at + 2] = value
    xml = damaged_xml(scan.xml, rng) if rng.random() < 0.6 else scan.xml
    with open_source(io.BytesIO(counted(3, xml) + raw)) as source:
        list(_automatic().start(source, limits=Limits.stated(0.02)).results)


def attempt(target, seed):
    target(random.Random(f"{target.__name__} {seed}"))
