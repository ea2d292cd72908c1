import re
import subprocess

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdnode.core import DataError
from mrdnode.formats.mrd.header import read_header, write_header
from support.scans import RawScan, xsd

SCHEMA = "/usr/share/ismrmrd/schema/ismrmrd.xsd"
CLEAN = RawScan((24, 32), step_1=24).xml


def test_a_clean_header_reads_as_the_ismrmrd_package_reads_it():
    assert read_header(CLEAN + b"\0") == (xsd.CreateFromDocument(CLEAN), None)


def test_real_headers_are_written_so_that_they_validate(data, tool):
    files = sorted((data / "raw").iterdir())
    assert files
    for path in files:
        with h5py.File(path, "r") as file:
            written = write_header(read_header(file["dataset/xml"][0])[0])
        subprocess.run([tool("xmllint"), "--noout", "--schema", tool(SCHEMA), "-"], input=written, check=True)
        assert read_header(written) == (xsd.CreateFromDocument(written), None)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        (b"127730000", b"unknown", "H1resonanceFrequency_Hz is not a valid int"),
        (b"<encoding>", b"<vendorThing>1</vendorThing><encoding>", "unknown vendorThing was dropped"),
        (b"<trajectory>cartesian</trajectory>", b"", "trajectory is missing"),
    ],
)
def test_a_bad_field_is_repaired_and_named(old, new, warning):
    header, said = read_header(CLEAN.replace(old, new))
    assert warning in said
    assert header.encoding[0].reconSpace == xsd.CreateFromDocument(CLEAN).encoding[0].reconSpace


def test_latin_1_survives_and_stays_out_of_the_warning():
    patient = "<subjectInformation><patientName>Jörg & Co</patientName></subjectInformation><experimentalConditions>"
    header, said = read_header(CLEAN.replace(b"<experimentalConditions>", patient.encode("latin-1")))
    assert xsd.CreateFromDocument(write_header(header)).subjectInformation.patientName == "Jörg & Co"
    assert "Jörg" not in said


@given(st.data())
def test_whatever_the_values_the_result_opens_in_the_ismrmrd_package(data):
    junk = st.sampled_from(["", "-1", "0", "1e400", "nan", "1,5", "x", "70000", "3.0", "0.2"]) | st.none()

    def spoil(match):
        value = data.draw(junk)
        return match[0] if value is None else f">{value}</"

    written = write_header(read_header(re.sub(r">[\w.]+</", spoil, CLEAN.decode()).encode())[0])
    assert xsd.CreateFromDocument(written).encoding


@pytest.mark.parametrize(
    ("raw", "problem"),
    [
        (CLEAN[:200], "not well-formed"),
        (b"<a/>", "starts with <a>"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
    ],
)
def test_what_cannot_be_repaired_is_refused(raw, problem):
    with pytest.raises(DataError, match=problem):
        read_header(raw)
