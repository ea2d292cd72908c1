"""What Gadgetron's configs ask of a node beyond images: DICOM, recordings, answers and a cluster."""

import io
import struct
import subprocess

import numpy as np
import pydicom
import pytest

from mrdnode.core import ChainError
from mrdnode.formats.mrd import wire
from mrdnode.node import compatibility, reconstruct
from mrdnode.node.server.listener import Server
from mrdnode.node.server.settings import NodeSettings
from support import phantoms
from support.commands import mrdnode, refusal
from support.gadgetron import v1, v2
from support.network import config, counted, talk
from support.scans import RawScan, cartesian_lines, cartesian_scan, pixels, read_images


def two_slices():
    scan = RawScan((24, 32), step_1=24, slice=2)
    for index, line in np.ndindex(2, 24):
        samples = cartesian_lines((24, 32), 2, parts=phantoms.ASYMMETRIC[: 3 + index])[line]
        scan.add(samples, step_1=line, slice=index, position=[0, 0, 7 * index])
    return scan


def as_its_client_reads(raw):
    """Gadgetron's saves each file, and skips its name. Texts come between them."""
    stream, files = io.BytesIO(raw), []

    def block(length):
        return stream.read(struct.unpack(length, stream.read(struct.calcsize(length)))[0])

    while (kind := struct.unpack("<H", stream.read(2))[0]) != 4:
        content = block("<I")
        assert kind in (5, 1018)
        files += [(content, block("<Q"), block("<Q"))] if kind == 1018 else []
    return files


def test_dicom_on_the_wire(node, tmp_path, tool):
    scan = two_slices()
    contents, names, attributes = zip(
        *as_its_client_reads(talk(node, config("dicom.xml") + scan.stream(), parse=False)), strict=True
    )
    assert (names, attributes) == ((b"Image_1_0", b"Image_2_0"), (b"", b""))
    first, second = (pydicom.dcmread(io.BytesIO(content)) for content in contents)
    assert np.array_equal([first.pixel_array, second.pixel_array], pixels(scan.reconstruct("default_short.xml")))
    assert np.subtract(second.ImagePositionPatient, first.ImagePositionPatient) == pytest.approx([0, 0, 7])
    assert first.SeriesInstanceUID == second.SeriesInstanceUID
    assert first.SOPInstanceUID != second.SOPInstanceUID
    (tmp_path / "first.dcm").write_bytes(contents[0])
    verdict = subprocess.run([tool("dciodvfy"), tmp_path / "first.dcm"], capture_output=True, text=True, check=False)
    assert "MRImage" in verdict.stderr
    assert "Error" not in verdict.stderr


def test_our_client_saves_dicom_as_it_comes(node, tmp_path):
    request = ("send", two_slices().save(tmp_path / "raw.stream"), "-c", "dicom.xml", "--to", node)
    assert "2 images" in mrdnode(*request, "-o", tmp_path / "out.dcm").err
    assert [pydicom.dcmread(path).InstanceNumber for path in sorted((tmp_path / "out.dcm").iterdir())] == [1, 2]
    assert "name an output that ends in .dcm" in mrdnode(*request, "-o", tmp_path / "out.h5", status=1).err
    assert not (tmp_path / "out.h5").exists()


@pytest.mark.slow
def test_a_dump_is_a_recording_where_the_operator_says(tmp_path):
    scan, wish = cartesian_scan(), v1(("IsmrmrdDump", {"folder": tmp_path / "wish", "file_prefix": "../wish"}))
    (tmp_path / "kept").mkdir()
    with Server(
        NodeSettings(port=0, workers=1, noise_folder=tmp_path / "noise", record_folder=tmp_path / "kept")
    ) as server:
        assert "the scan is recorded" in talk(("127.0.0.1", server.port), config("ismrmrd_dump.xml") + scan.stream())[0]
        replies = talk(("127.0.0.1", server.port), counted(2, wish) + scan.stream())
    assert sum("is not honoured" in reply for reply in replies) == 2
    assert not list(tmp_path.rglob("*wish*"))
    made = [pixels(reconstruct(path, "default.xml")) for path in (tmp_path / "kept").iterdir()]
    assert phantoms.error(made, [phantoms.picture((24, 32), 2)] * 2) < 1e-5


def test_a_node_without_recordings_says_so(node):
    (error,) = talk(node, config("ismrmrd_dump.xml") + cartesian_scan().stream())
    assert error.startswith("ERROR the config only saves the scan")
    replies = talk(node, config("default_measurement_dependencies_ismrmrd_storage.xml") + cartesian_scan().stream())
    assert replies[0].startswith("WARNING the scan is not saved")
    assert not any(reply.startswith("ERROR") for reply in replies)


@pytest.mark.parametrize(
    ("name", "answers"),
    [
        ("isalive.xml", []),
        ("gtquery.xml", [{"NoiseDependencies": "Dummy"}]),
        ("NoiseSummary.xml", [{"status": "failed"}]),
    ],
)
def test_questions_without_a_scan(node, name, answers):
    for opening in (config(name), counted(2, v2(compatibility.stock_parts(name)))):
        raw = talk(node, opening + wire.CLOSE, parse=False)
        assert [reply.meta for reply in wire.Decoder(io.BytesIO(raw).readinto, "it")] == answers


@pytest.mark.slow
@pytest.mark.parametrize("name", ["distributed_default.xml", "Generic_Cartesian_Grappa_RealTimeCine_Cloud.xml"])
def test_a_distributed_stream_on_dask(tmp_path, name):
    pytest.importorskip("distributed")
    scan = two_slices()
    for readout in scan.items:
        readout.data[:] *= 100
    outcome = mrdnode("recon", scan.save(tmp_path / "raw.stream"), "-c", name, "--jobs", 2, "-o", tmp_path / "out.h5")
    assert "runs in this process" not in outcome.err
    local = scan.reconstruct(name)
    farmed = read_images(tmp_path / "out.h5", f"image_{local[0].image_series_index}")
    assert np.array_equal([image.data for image in farmed], [image.data for image in local])


def test_a_config_names_no_machine(tmp_path):
    """Only the operator's `scheduler` does. Nothing here is connected to."""
    parts = compatibility.stock_parts("distributed_default.xml")
    text = v2(parts).replace("</distributor>", '<property name="workers" value="127.0.0.1:1"/></distributor>')
    result = reconstruct(io.BytesIO(counted(2, text) + cartesian_scan().stream()))
    assert result.warnings == ["AcquisitionDistributor's property workers = 127.0.0.1:1 is not honoured"]
    external = '<configuration><stream><external><connect port="1"/></external></stream></configuration>'
    with pytest.raises(ChainError, match="no equivalent of Gadgetron's <external>"):
        reconstruct(io.BytesIO(counted(2, external) + cartesian_scan().stream()))


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("merge>", "other>", "<parallel> has no <merge>"),
        ('"inverted"', '"x"', "merges the streams unchanged and inverted"),
    ],
)
def test_a_parallel_stream_that_is_not_whole(tmp_path, old, new, problem):
    (tmp_path / "bad.xml").write_text(v2(compatibility.stock_parts("parallel_bypass_example.xml")).replace(old, new))
    assert problem in refusal("chains", "--convert", tmp_path / "bad.xml")
