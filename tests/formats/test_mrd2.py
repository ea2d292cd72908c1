"""MRD version 2, against mrd-python and against a real file of a release that mrd-python refuses."""

import gzip
import io
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrdnode import reconstruct
from mrdnode.core import Acquisitions, DataError, Image, Waveform
from mrdnode.formats.sources import open_source
from support import phantoms
from support.commands import mrdnode, refusal
from support.scans import RawScan, cartesian_scan, xsd

mrd = pytest.importorskip("mrd")

RICH = b"""<subjectInformation><patientName>J&#246;rg</patientName><patientWeight_kg>70.3</patientWeight_kg>
<patientBirthdate>1961-02-03</patientBirthdate><patientGender>F</patientGender></subjectInformation>
<studyInformation><studyTime>13:14:15</studyTime></studyInformation>
<measurementInformation><patientPosition>FFDL</patientPosition></measurementInformation><experimentalConditions>"""


def rich_scan():
    rng, scan = np.random.default_rng(0), RawScan((6, 8), "radial", step_1=5).accelerated(2).made_by("SIEMENS")
    scan.header = xsd.CreateFromDocument(scan.xml.replace(b"<experimentalConditions>", RICH))
    scan.header.sequenceParameters = xsd.sequenceParametersType(TE=[2.3, 4.6], flipAngle_deg=[12.0])
    scan.header.userParameters = xsd.userParametersType(
        userParameterLong=[xsd.userParameterLongType(name="shift", value=-300)],
        userParameterDouble=[xsd.userParameterDoubleType(name="third", value=1 / 3)],
        userParameterBase64=[xsd.userParameterBase64Type(name="blob", value=b"\0\xff")],
    )
    scan.add_noise(rng, 1, 2, readouts=2)
    scan.add_waveform([[1, 70_000, 2**32 - 1], [0, 0, 5]], 2, 21_000_001, 2500)
    for line in range(5):
        scan.add(
            phantoms.complex_noise(rng, 2, 9),
            rng.normal(size=(9, 3)),
            flags=[22, 64],
            step_1=line,
            set=3,
            user=[0, 400],
            acquisition_time_stamp=21_000_003 + line,
            physiology_time_stamp=[7, 0, 9],
            sample_time_us=2.5,
            discard_post=1,
            position=[1, -2, 3],
            read_dir=[0, 1, 0],
            user_int=[-5],
            user_float=[0, 0.25],
        )
    return scan


def contents(source, **options):
    with open_source(source, **options) as opened:
        return opened.xml and opened.header()[0], list(opened.messages)


def written(*items):
    out = io.BytesIO()
    with mrd.BinaryMrdWriter(out) as writer:
        writer.write_header(None)
        writer.write_data(list(items))
    return out.getvalue()


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mrd2")
    assert "7 readouts" in mrdnode("convert", rich_scan().save(folder / "in.stream"), "-o", folder / "out.mrd2").err
    return folder / "out.mrd2"


def test_a_round_trip_keeps_the_header_and_every_sample(converted):
    (header, before), (after_header, after) = contents(io.BytesIO(rich_scan().stream())), contents(converted)
    assert after_header == header
    assert [type(message) for message in after] == [Acquisitions, Waveform, Acquisitions]
    for theirs, ours in zip(before, after, strict=True):
        assert np.array_equal(ours.data, theirs.data)
    assert np.array_equal(after[2].trajectory, before[2].trajectory)
    assert np.array_equal(after[2].headers, before[2].headers)
    assert after[1].header[["time_stamp", "sample_time_us", "waveform_id"]].item() == (21_000_001, 2500, 2)


def test_the_library_reads_what_we_write(converted):
    with mrd.BinaryMrdReader(str(converted)) as reader:
        header, items = reader.read_header(), [item.value for item in reader.read_data()]
    last = rich_scan().items[-1]
    assert np.array_equal(items[-1].data, last.data)
    assert np.array_equal(items[-1].trajectory, last.traj.T)
    assert (items[-1].head.idx.kspace_encode_step_1, items[-1].head.idx.set) == (4, 3)
    assert mrd.AcquisitionFlags.IS_REVERSE in items[-1].head.flags
    assert header.sequence_parameters.t_e == pytest.approx([2.3, 4.6])
    assert header.measurement_information.patient_position == mrd.PatientPosition.F_FDL
    assert str(header.subject_information.patient_birthdate) == "1961-02-03"


def test_images_come_back_with_their_place_and_meta(tmp_path):
    raw = cartesian_scan().save(tmp_path / "in.h5")
    for name in ("out.h5", "out.mrd2"):
        mrdnode("recon", raw, "-o", tmp_path / name)
    (_, [theirs]), (_, [ours]) = contents(tmp_path / "out.h5"), contents(tmp_path / "out.mrd2")
    assert np.array_equal(ours.data, theirs.data)
    assert ours.meta == theirs.meta
    assert ours.header == theirs.edited(attribute_string_len=0).header


@given(st.sampled_from(["uint16", "int16", "uint32", "int32"]), st.integers(0, 2**32))
@settings(max_examples=12, derandomize=True, deadline=None)
def test_integer_pixels_of_the_library_are_read_over_their_whole_range(dtype, seed):
    ends = np.iinfo(dtype)
    pixels = np.random.default_rng(seed).integers(ends.min, ends.max, (2, 1, 3, 5), dtype)
    pixels[0, 0, 0, :2] = ends.min, ends.max
    image = mrd.Image(head=mrd.ImageHeader(image_type=mrd.ImageType.IMAG), data=pixels)
    _, [ours] = contents(io.BytesIO(written(getattr(mrd.StreamItem, f"Image{dtype.capitalize()}")(image))))
    assert isinstance(ours, Image)
    assert (ours.data.dtype, ours.header["image_type"]) == (dtype, 4)
    assert np.array_equal(ours.data, pixels)


def test_a_real_file_of_another_release_gives_its_fourier_transform(data):
    path = data / "not-raw" / "mrd-v2-stream.mrd"
    _, (noise, *blocks) = contents(path)
    lines = Acquisitions.join(blocks)
    assert (len(noise), len(lines), lines.headers["sample_time_us"][0]) == (1, 600, 100)
    assert lines.trajectory[0, :2, 0].tolist() == [-184.375, -178.125]  # cycles per metre, in steps of 1 / 160 mm
    plain = np.abs(np.fft.fftshift(np.fft.ifftn(lines.data.reshape(10, 60, 60))))
    assert np.corrcoef(reconstruct(path).images[-1].data.ravel(), plain.ravel())[0, 1] > 0.98


def test_a_cut_file_is_named_and_its_whole_readouts_can_be_used(converted, tmp_path):
    (cut := tmp_path / "cut.mrd").write_bytes(converted.read_bytes()[:-40])
    assert "cut short" in refusal("convert", cut, "-o", tmp_path / "out.h5")
    assert len(contents(cut, partial=True)[1][-1]) == 4


@given(st.data())
@settings(max_examples=60, derandomize=True, deadline=None)
def test_damage_anywhere_is_an_error_of_the_data(converted, data):
    whole = bytearray(converted.read_bytes())
    first = data.draw(st.sampled_from([5, whole.index(b"J\xc3\xb6rg"), len(whole) - 1500]))
    for place in data.draw(st.lists(st.integers(first, len(whole) - 1), min_size=1, max_size=4)):
        whole[place] ^= data.draw(st.integers(1, 255))
    try:
        messages = contents(io.BytesIO(whole))[1]
    except DataError:
        return
    assert all(len(block.data) == len(block.headers) for block in messages if isinstance(block, Acquisitions))


def test_what_is_not_a_scan_is_refused_by_name(tmp_path):
    bucket = written(mrd.StreamItem.AcquisitionBucket(mrd.AcquisitionBucket()))
    with mrd.BinaryMrdNoiseCovarianceWriter(noise := io.BytesIO()) as writer:
        writer.write_noise_covariance(mrd.NoiseCovariance(matrix=np.eye(2, dtype=np.complex64)))
    for content, name in (bucket, "Bucket"), (noise.getvalue(), "NoiseCovariance"), (b'{"yardl":{}}', "NDJSON"):
        (path := tmp_path / "in.mrd").write_bytes(content)
        assert name in refusal("convert", path, "-o", tmp_path / "out.h5")


@pytest.mark.slow
def test_it_goes_through_pipes_zipped_or_not(converted):
    command = [sys.executable, "-c", "from mrdnode.node.cli import main; main()", "convert", "-", "-o", "-"]
    whole = converted.read_bytes()
    out = subprocess.run([*command, "--format", "mrd2"], input=gzip.compress(whole), capture_output=True, check=True)
    assert out.stdout.startswith(b"yardl")
    assert np.array_equal(contents(io.BytesIO(out.stdout))[1][-1].data[0], rich_scan().items[-1].data)
