"""Against what Gadgetron 4.7.2 made of the same inputs."""

import re

import h5py
import numpy as np
import pytest

from mrdnode.node import reconstruct
from support import phantoms
from support.gadgetron import v1
from support.scans import RawScan, cartesian_lines, cartesian_scan, ismrmrd, pixels, read_images

GRAPPA = "Generic_Cartesian_Grappa"
INPUTS = {
    "3d-interpolated": "default Grappa Grappa_SNR",
    "3d-r2": "default Grappa Grappa_SNR",
    "cine": "FFT Grappa Grappa_Complex Grappa_RealTimeCine Grappa_SNR",
    "embedded-r3": "default Grappa Grappa_RealTimeCine Grappa_SNR",
    "epi": "epi Grappa_EPI",
    "interleaved-r2": "default Grappa_SNR",
    "interpolated": "default Grappa Grappa_SNR",
    "partial-fourier": "default FFT Grappa Grappa_SNR",
    "plain": "default FFT Grappa Grappa_Complex Grappa_SNR",
    "separate-r2": "default Grappa Grappa_SNR",
    "shepp-logan-r2": "default_optimized default_short FFT Grappa Grappa_Complex Grappa_RealTimeCine Grappa_SNR",
    "siemens-grappa-r3": "default default_optimized FFT Grappa Grappa_Complex Grappa_SNR Grappa_T2W Spirit",
    "two-averages": "default Grappa Grappa_SNR",
}
CASES = [
    (name, config if config[0].islower() else f"Generic_Cartesian_{config}")
    for name, configs in INPUTS.items()
    for config in configs.split()
]
SAME = [
    "data_type",
    "image_index",
    "image_type",
    "matrix_size",
    "field_of_view",
    "position",
    "slice",
    "phase",
    "repetition",
    "average",
]


def same_meta(ours, theirs):
    try:
        return ours == theirs or np.allclose(np.array(ours, float), np.array(theirs, float), rtol=1e-4, atol=1e-6)
    except ValueError:
        return (ours or "") == (theirs or "")


@pytest.mark.parametrize(("name", "config"), CASES)
def test_the_same_images(data, name, config):
    raw = data / "gadgetron" / "inputs" / f"{name}.h5"
    result = reconstruct(raw if raw.exists() else data / "raw" / raw.name, f"{config}.xml")
    with h5py.File(data / "gadgetron" / "outputs" / f"{name}__{config}.h5", "r") as file:
        groups = {int(key[6:]): group for key, group in file["dataset"].items() if key.startswith("image_")}
        assert {image.image_series_index for image in result} == set(groups)
        for number, group in groups.items():
            ours = sorted(result.series(number), key=lambda image: image.image_index)
            order = np.argsort(group["header"]["image_index"], kind="stable")
            headers, theirs = group["header"][:][order], group["data"][:][order]
            theirs = theirs["real"] + 1j * theirs["imag"] if theirs.dtype.names else theirs.astype(float)
            most = 0.02 if name == "epi" else 0.01 if "Spirit" in config else 0.004
            assert phantoms.error([image.data for image in ours], theirs) < most
            if config.startswith("Generic"):
                heads = np.frombuffer(b"".join(bytes(image.getHead()) for image in ours), headers.dtype)
                exempt = {"gadgetron_sha1", "ImageRowDir", "ImageColumnDir"}
                if name.startswith("3d"):  # Its search for the central line stops short in a volume.
                    exempt |= {"acquisition_time_stamp", "physiology_time_stamp"}
                elif name == "epi":  # The factor follows the brightest pixel.
                    exempt |= {"GADGETRON_ScaleRatio", "GADGETRON_ImageComment"}
                elif name.startswith("shepp"):  # The input has no time stamps, and no measurement.
                    exempt |= {"acquisition_time_range", "physiology_time_range", "patient_position", "protocolName"}
                    exempt |= {"measurementID", "deviceID", "patientID", "studyID", "measurementNumber"}
                fields = {*SAME, "acquisition_time_stamp"} - exempt
                assert [key for key in fields if (heads[key] != headers[key]).any()] == []
                meta = ismrmrd.Meta.deserialize(group["attributes"][order[0]].decode())
                assert [key for key in set(meta) - exempt if not same_meta(ours[0].meta.get(key), meta[key])] == []


def test_the_same_gridded_image(data):
    """The stored one is of `Generic_CPU_Gridding_Recon.xml` without its integers, which for 4 coils is this config."""
    (ours,) = reconstruct(data / "gadgetron" / "inputs" / "spiral.h5", "Generic_Spiral_Flag.xml")
    (theirs,) = read_images(data / "gadgetron" / "outputs" / "spiral__Generic_CPU_Gridding_Recon-float.h5", "image_1")
    assert phantoms.error(ours.data, theirs.data) < 0.03
    assert ours.data.mean() == pytest.approx(theirs.data.mean(), rel=0.01)
    assert [key for key in SAME if np.any(np.array(getattr(ours, key)) != np.array(getattr(theirs, key)))] == []
    assert [key for key in theirs.meta if not same_meta(ours.meta.get(key), theirs.meta[key])] == []
    (short,) = reconstruct(data / "gadgetron" / "inputs" / "spiral.h5", "Generic_CPU_Gridding_Recon.xml")
    assert theirs.data.max() > 32767  # Gadgetron would have clipped it.
    assert phantoms.error(160.0 * short.data, theirs.data) < 0.03


def run(tmp_path, scan, *gadgets):
    (tmp_path / "config.xml").write_text(v1(*gadgets))
    return scan.reconstruct(tmp_path / "config.xml")


def test_a_property_is_honoured_or_named(tmp_path):
    result = run(
        tmp_path,
        cartesian_scan(),
        ("GenericReconCartesianGrappa", {"coil_map_algorithm": "Inati_Iter", "verbose": "true", "made_up": 3}),
        ("GenericReconKSpaceFiltering", {"filterRO": "None", "filterE1": "Hanning"}),
        ("GenericReconImageArrayScaling", {"scalingFactor": 7}),
    )
    assert [re.search(r"property (\w+)", text)[1] for text in result.warnings] == ["coil_map_algorithm", "made_up"]
    # A Hann window of mean square 1 over 24 lines, of which the first is zero, has a peak of √(8/3).
    flat = np.abs(pixels(result)[0, 12, 16]) / phantoms.picture((24, 32), 2)[12, 16]
    assert flat == pytest.approx(7 * (8 / 3) ** 0.5, rel=0.08)


def test_interleaved_slices_are_numbered_in_order():
    scan, lines = RawScan((24, 32), step_1=24, slice=3, repetition=2), cartesian_lines((24, 32))
    for repetition, line, index in ((r, y, s) for r in range(2) for y in range(24) for s in (1, 2, 0)):
        scan.add(lines[line], step_1=line, slice=index, repetition=repetition)
    numbered = [(image.image_index, image.repetition, image.slice) for image in scan.reconstruct("default.xml")]
    assert numbered == [(1 + 3 * repetition + index, repetition, index) for repetition, index in np.ndindex(2, 3)]


def test_what_gadgetron_gets_wrong_is_right_here():
    """One channel, and CAIPIRINHA."""
    shape = (12, 24, 20)
    assert (
        phantoms.correlation(
            np.abs(pixels(cartesian_scan(coils=1).reconstruct(f"{GRAPPA}_Complex.xml"))), phantoms.picture((24, 32))
        )
        > 0.98
    )
    scan, lines = RawScan(shape, step_1=24, step_2=12).accelerated(2), cartesian_lines(shape, 8)
    for z, y in np.ndindex(12, 16):
        scan.add(lines[z, y + 4], step_2=z, step_1=y + 4, flags=[20])
    for z, y in np.ndindex(12, 24):
        if (y + z) % 2 == 0:
            scan.add(lines[z, y], step_2=z, step_1=y)
    settings = {"filter_kspace__shape": ["none"] * 3}
    result = scan.reconstruct(f"{GRAPPA}_Complex.xml", **settings)
    assert phantoms.scaled_error(np.abs(pixels(result)), phantoms.picture(shape, 8)) < 0.05


@pytest.mark.parametrize("config", [f"{GRAPPA}_Complex.xml", f"{GRAPPA}_RealTimeCine.xml"])
def test_an_asymmetric_echo_with_partial_fourier(config):
    shape = (40, 48)
    scan, lines = RawScan(shape, encoded=(40, 96), step_1=(0, 29, 20)), cartesian_lines(shape, 4, 2)
    for line in range(30):
        scan.add(100 * lines[line, :, 24:], step_1=line, center_sample=24)
    assert phantoms.scaled_error(np.abs(pixels(scan.reconstruct(config))), phantoms.picture(shape, 4)) < 0.1
