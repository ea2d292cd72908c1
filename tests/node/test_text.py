"""Nothing in a file can drive the terminal, forge a line or break a report."""

import json
import xml.etree.ElementTree as ET

import pytest

import mrdnode as api
from mrdnode.core import Text
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.mrd.meta import read_meta, write_meta
from mrdnode.node.terminal import say
from support.commands import mrdnode, run_mrdnode
from support.network import config, counted
from support.scans import cartesian_scan, xsd

NASTY = "é\x1b[2J\x07\x9b31m\u202e\nFORGED"


def is_plain(text):
    return all(line.isprintable() and not line.startswith("FORGED") for line in text.split("\n"))


@pytest.fixture
def nasty(tmp_path):
    """With the text in its name, its header and its group."""
    scan = cartesian_scan().made_by("siemens MARK")
    scan.header.measurementInformation = xsd.measurementInformationType(
        protocolName="MARK", patientPosition=xsd.patientPositionType.HFS
    )
    xml = scan.xml.replace(b"MARK", NASTY.encode()).replace(b">cartesian<", f">{NASTY}<".encode())
    (path := tmp_path / f"{NASTY}.stream").write_bytes(counted(3, xml) + scan.stream()[6 + len(scan.xml) :])
    return path


@pytest.mark.parametrize("command", ["info", "check", "recon -o out.h5", "convert --repair -o out.h5", "report"])
def test_what_the_commands_print(nasty, command, monkeypatch):
    monkeypatch.chdir(nasty.parent)
    outcome = run_mrdnode(*command.split(), nasty)
    assert is_plain(outcome.out + outcome.err)
    assert command not in ("info", "check") or r"\x9b31m\u202e\nFORGED" in outcome.out


def test_the_reports_stay_valid(nasty):
    report = json.loads(mrdnode("check", nasty, "--json", "--junit", nasty.with_name("junit.xml"), status=1).out)
    assert report["target"] == str(nasty)
    assert r"é\x1b[2J" in ET.parse(nasty.with_name("junit.xml")).find("testcase").get("classname")


def test_errors_and_a_peers_words(tmp_path, capsys):
    (tmp_path / "raw").write_bytes(config(NASTY) + cartesian_scan().stream())
    with pytest.raises(api.ChainError) as error:
        api.reconstruct(tmp_path / "raw")
    say(Text(NASTY))
    for text in (str(error.value), capsys.readouterr().err, wire.encode(Text(NASTY))[6:].decode()):
        assert is_plain(text)
        assert r"é\x1b[2J\x07" in text


def test_the_xml_that_we_write_stays_well_formed():
    header = cartesian_scan().made_by(NASTY).header
    written = xsd.CreateFromDocument(write_header(header)).acquisitionSystemInformation.systemVendor
    assert written == read_meta(write_meta({"a": NASTY}))["a"] == "é\\x1b[2J\\x07\x9b31m\u202e\nFORGED"
