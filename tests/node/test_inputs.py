import gzip
import io
import json
import warnings

import h5py
import numpy as np
import pytest
import scipy.ndimage

from mrdnode.core import DataError
from mrdnode.node import reconstruct
from support import phantoms
from support.commands import mrdnode, refusal
from support.scans import RawScan, cartesian_lines, cartesian_scan, ismrmrd, pixels, xsd

SHAPE = (24, 32)
TRUTH = phantoms.picture(SHAPE, 2)


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recon(*arguments):
    mrdnode("recon", *arguments, "-o", "out.npy", "--force")
    return np.load("out.npy")


def series(repetitions=3, slices=2):
    scan = RawScan(SHAPE, step_1=24, repetition=repetitions, slice=slices)
    for repetition, number, line in np.ndindex(repetitions, slices, 24):
        scan.add(LINES[line] * (1 + repetition + 10 * number), step_1=line, repetition=repetition, slice=number)
    return scan


LINES = cartesian_lines(SHAPE, 2)


def test_selection(tmp_path):
    raw = series().save(tmp_path / "raw")
    assert phantoms.error(recon(raw, "--only", "slice=1", "--without", "repetition=0-1"), 13 * TRUTH) < 1e-5
    assert "leave no readout" in refusal("recon", raw, "-o", "x.h5", "--only", "flag=23")
    assert "did you mean 'slice'" in mrdnode("recon", raw, "-o", "x.h5", "--only", "slices=1", status=2).err


@pytest.mark.parametrize("name", ["raw.stream", "raw.h5", "raw.gz"])
def test_a_file_that_is_cut_short(tmp_path, name):
    scan = series(12, 1)
    whole = gzip.compress(scan.stream(), 0) if name == "raw.gz" else scan.save(tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole)
    assert len(recon(name)) == 12
    (tmp_path / name).write_bytes(whole[: len(whole) * 2 // 3])
    assert "--partial" in refusal("recon", name, "-o", "x.h5")
    result = reconstruct(name, partial=True)
    assert phantoms.error(pixels(result)[:5], np.multiply.outer(range(1, 6), TRUTH)) < 1e-5
    assert "what came before is used" in result.warnings[-1]


def test_noise_and_calibration_from_other_files(tmp_path):
    noise, lines = RawScan(SHAPE), cartesian_lines((48, 40), 8)
    noise.add_noise(np.random.default_rng(0), 0.01, 2)
    whitened = recon(cartesian_scan().save(tmp_path / "raw"), "--noise", noise.save(tmp_path / "noise"))
    assert whitened.mean() / TRUTH.mean() == pytest.approx(100, rel=0.1)
    assert "no readouts that are flagged as noise" in refusal("recon", "raw", "-o", "x.h5", "--noise", "raw")
    sparse, reference = RawScan((48, 40), step_1=48), RawScan((48, 40), step_1=48)
    for line in range(48):
        for scan in [sparse] * (line % 2 == 0) + [reference] * (14 <= line < 34):
            scan.add(lines[line], step_1=line)
    found = recon(sparse.save(tmp_path / "sparse"), "--calibration", reference.save(tmp_path / "reference"))
    assert phantoms.error(found, phantoms.picture((48, 40), 8)) < 0.03
    assert "has 2 channels, but the scan has 8" in refusal("recon", "sparse", "-o", "x.h5", "--noise", "noise")
    assert "field of view" in refusal("recon", "sparse", "-o", "x.h5", "--calibration", "raw")
    reference.items[0].read_dir[0] = 1
    assert "direction" in refusal("recon", "sparse", "-o", "x.h5", "--calibration", reference.save(tmp_path / "turned"))


def test_a_header_that_lies(tmp_path):
    scan = cartesian_scan()
    scan.header.encoding[0].reconSpace.fieldOfView_mm.x = 6.4
    raw, key = scan.save(tmp_path / "raw"), "encoding.0.reconSpace.fieldOfView_mm.x"
    result = reconstruct(raw, header={key: 64, "sequenceParameters.TE": [3, 4.5]})
    assert phantoms.error(pixels(result), TRUTH) < 1e-5
    assert result.header.sequenceParameters.TE == [3, 4.5]
    assert "did you mean 'reconSpace'" in refusal("recon", raw, "-o", "x.h5", "--header", "encoding.reconspace.x=1")
    assert "not a valid float" in refusal("recon", raw, "-o", "x.h5", "--header", f"{key}=wide")


def test_a_trajectory_from_a_pulseq_file(tmp_path):
    small = ["--set=sequence.matrix=32", "--set=sequence.views=51", "--set=receiver.coils=1"]
    mrdnode("scan", "radial", "-o", "raw.stream", "--seq", "radial.seq", *small)
    with (tmp_path / "raw.stream").open("rb") as file:
        header, *items = ismrmrd.ProtocolDeserializer(file).deserialize()
    bare = RawScan(SHAPE)
    bare.header = header
    for readout in (item for item in items if isinstance(item, ismrmrd.Acquisition)):
        bare.add(
            readout.data,
            flags=[19] * readout.is_flag_set(19),
            step_1=readout.idx.kspace_encode_step_1,
            sample_time_us=readout.sample_time_us,
        )
    assert phantoms.error(recon(bare.save(tmp_path / "bare"), "--trajectory", "radial.seq"), recon("raw.stream")) < 1e-3
    bare.items.pop()
    assert "same sequence" in refusal("recon", bare.save(tmp_path / "bare"), "-o", "x.h5", "--trajectory", "radial.seq")


def test_siemens_files(data):
    gre, epi = (recon(data / "twix" / name) for name in ("gre.dat", "epi.dat"))
    inside = gre.reshape(80, 2, 80, 2).mean(axis=(1, 3)) > 0.35 * gre.max()
    outline = scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_closing(np.pad(inside, 9), iterations=6))[9:-9, 9:-9]
    ghost = np.roll(inside, 40, axis=0) & ~scipy.ndimage.binary_dilation(outline, iterations=3)
    assert phantoms.correlation(inside, epi) > 0.9
    assert epi[ghost].mean() < 0.1 * epi[inside].mean()
    (image,) = reconstruct(data / "twix" / "gre.dat")
    assert [*image.slice_dir, *image.position] == pytest.approx([0, 0.0384, 0.9993, -2.59, 53.92, -54], abs=0.01)
    mrdnode("convert", data / "twix" / "gre.dat", "-o", "gre.h5")
    assert np.array_equal(recon("gre.h5"), gre)


def test_a_siemens_file_with_a_noise_measurement_and_one_cut_short(data, tmp_path):
    import twixtools

    with warnings.catch_warnings(action="ignore"):
        (noise,), (scan,) = (
            twixtools.read_twix(str(data / "twix" / "gre.dat"), verbose=False, parse_pmu=False) for _ in "ab"
        )
        noise["mdb"] = [block.convert_to_local() for block in noise["mdb"][:6]]
        for block in noise["mdb"]:
            block.set_flag("NOISEADJSCAN", True)
        twixtools.write_twix([noise, scan], "both.dat")
    assert [each["count"] for each in json.loads(mrdnode("info", "both.dat", "--json").out)["readouts"]] == [6, 160]
    assert recon("both.dat").mean() > 100 * recon(data / "twix" / "gre.dat").mean()
    (tmp_path / "cut.dat").write_bytes((data / "twix" / "gre.dat").read_bytes()[:-100_000])
    assert "cut short" in refusal("recon", "cut.dat", "-o", "x.h5")
    assert phantoms.correlation(recon("cut.dat", "--partial"), recon(data / "twix" / "gre.dat")) > 0.98


@pytest.mark.parametrize("echoes", [3, 0])
def test_epi_on_the_ramps_with_a_delay(echoes):
    scan, times_us = RawScan(SHAPE, "epi", encoded=(24, 64), step_1=24), 10 + 4 * (np.arange(64) + 0.5)
    timing = {"rampUpTime": 70, "flatTopTime": 136, "rampDownTime": 70, "acqDelayTime": 10}
    entries = [xsd.userParameterLongType(name=name, value=value) for name, value in timing.items()]
    scan.header.encoding[0].trajectoryDescription = xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI", userParameterLong=entries
    )
    fine_us = np.linspace(0, 276, 2761)
    area = np.cumsum(np.minimum(np.minimum(fine_us, 276 - fine_us) / 70, 1))
    kx = (np.interp(times_us, fine_us, area) - area[1380]) / (area[2660] - area[100])
    for number, line in enumerate([12] * echoes + list(range(24))):
        sign = (-1) ** number
        k = np.column_stack([sign * (kx + 0.008), np.full(64, (line - 12) / 24)])
        flags = [22] * (sign < 0) + [24] * (number < echoes)
        scan.add(
            phantoms.coil_kspace(k, SHAPE, 2) * np.exp(0.2j * sign) / 2**0.5, flags=flags, step_1=line, sample_time_us=4
        )
    result = scan.reconstruct()
    assert (phantoms.error(pixels(result), TRUTH) < 0.03) == bool(echoes)
    assert any("ghost is not corrected" in warning for warning in result.warnings) != bool(echoes)


def test_convert_goes_there_and_back(tmp_path):
    scan = cartesian_scan()
    scan.header.subjectInformation = xsd.subjectInformationType(patientName="Doe")
    mrdnode("convert", scan.save(tmp_path / "raw"), "-o", "plain.h5")
    mrdnode("convert", "plain.h5", "-o", "back.stream")
    assert (tmp_path / "back.stream").read_bytes() == scan.stream()


@pytest.mark.parametrize(
    ("members", "name"),
    [
        (["kspace", "ismrmrd_header"], "fastMRI"),
        (["Header/a", "Data/a"], "GE ScanArchive"),
        (["DownloadData.xml"], "GE ScanArchive"),
    ],
)
def test_other_hdf5_formats_are_named(members, name):
    with h5py.File("other.h5", "w") as file:
        for member in members:
            file[member] = 0
    assert name in refusal("recon", "other.h5", "-o", "x.h5")


def test_python_objects_in_and_named_arrays_out(tmp_path):
    scan = series()
    with ismrmrd.Dataset(str(scan.save(tmp_path / "raw.h5")), mode="r") as file:
        for source in (file, (scan.header, scan.items), [scan.xml, *scan.items], io.BytesIO(scan.stream())):
            array = reconstruct(source).array()
            assert array.axes == ("repetition", "slice", "y", "x")
            assert phantoms.error(array.data[2, 1], 13 * TRUTH) < 1e-5
    with pytest.raises(DataError, match="neither a path"):
        reconstruct(3.5)


def test_body_coil_readouts_among_those_of_the_array():
    scan = cartesian_scan()
    scan.add(LINES[3, :1], step_1=3, set=1)
    assert phantoms.error(pixels(scan.reconstruct())[0], TRUTH) < 1e-5
    scan.items[-1].idx.set = 0
    scan.items.insert(5, scan.items.pop())
    with pytest.raises(DataError, match=r"1 channels .* of the same image has 2"):
        scan.reconstruct()


def test_more_lines_than_the_matrix_and_a_2d_scan_that_declares_two_partitions():
    scan = RawScan(SHAPE, encoded=(2, 24, 32), step_1=(0, 25, 13), step_2=(0, 1, 0))
    for line in range(26):
        scan.add(LINES[line - 1] if 0 < line < 25 else LINES[0] * 0, step_1=line)
    result = scan.reconstruct()
    assert phantoms.scaled_error(pixels(result), TRUTH) < 1e-5
    assert "outside the encoded matrix" in result.warnings[-1]


@pytest.mark.parametrize("centre", [12, 15])
def test_bipolar_echoes_with_asymmetric_readouts(centre):
    scan = RawScan(SHAPE, step_1=24, contrast=2)
    for line in range(24):
        scan.add(LINES[line, :, 4:], step_1=line, center_sample=12)
        scan.add(LINES[line, :, :3:-1], step_1=line, contrast=1, flags=[22], center_sample=centre)
    first, second = pixels(scan.reconstruct())
    assert phantoms.error(second, first) < 1e-5


def test_more_than_32767_samples_on_a_trajectory_a_hair_beyond_the_edge(tmp_path):
    scan, k = RawScan(SHAPE, "spiral"), phantoms.spiral(1, 32, 40_000)[0] * 1.004
    scan.add(phantoms.coil_kspace(k, SHAPE, 2), k, center_sample=0)
    assert phantoms.error(recon(scan.save(tmp_path / "raw.h5")), phantoms.picture(SHAPE, 2, round_kspace=True)) < 0.05
