"""The .dat reader, against siemens_to_ismrmrd's output and on real files with edited flags and protocols."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pytest
from ismrmrd import xsd

from mrdnode.core import Flag
from mrdnode.core.standard import bits
from mrdnode.formats.sources import open_source
from mrdnode.formats.vendors.siemens_protocol import Protocol, placement
from support.commands import mrdnode

twixtools = pytest.importorskip("twixtools")


class Read(NamedTuple):
    header: Any
    readouts: Any
    samples: list
    remarks: str

    def flagged(self, flag):
        return np.flatnonzero(self.readouts["flags"] & bits(flag)).tolist()


def read(path):
    with open_source(path) as source:
        blocks = list(source.messages)
        return Read(
            xsd.CreateFromDocument(source.xml),
            np.concatenate([block.headers for block in blocks]),
            [samples for block in blocks for samples in block.data],
            " ".join(remark.text for remark in source.remarks),
        )


def values(holder):
    return {entry.name: entry.value for entry in (*holder.userParameterLong, *holder.userParameterDouble)}


@pytest.fixture
def edited(data, tmp_path, monkeypatch):
    """Read gre.dat with `flags` set on its first four readouts, and entries of its protocol replaced."""

    def edit(flags=(), changes=None):
        path, real = data / "twix" / "gre.dat", twixtools.read_twix
        if flags:
            with warnings.catch_warnings(action="ignore"):
                (scan,) = real(str(path), verbose=False, parse_pmu=False)
                scan["mdb"][:4] = [block.convert_to_local() for block in scan["mdb"][:4]]
                for block in scan["mdb"][:4]:
                    for flag in flags:
                        block.set_flag(flag, True)
                (path := tmp_path / "edited.dat").unlink(missing_ok=True)
                twixtools.write_twix([scan], str(path))

        def read_twix(*arguments, **options):
            scans = real(*arguments, **options)
            for name, value in (changes or {}).items():
                *parents, last = name.split(".")
                section = scans[-1]["hdr"]
                for parent in parents:
                    section = section.setdefault(parent, {})
                section[last] = value
            return scans

        with monkeypatch.context() as patch:
            patch.setattr(twixtools, "read_twix", read_twix)
            return read(path)

    return edit


@pytest.mark.parametrize("name", ["gre", "epi"])
def test_readouts_are_those_of_the_converter(data, name):
    ours, theirs = read(data / "twix" / f"{name}.dat"), read(data / "siemens" / f"converted-{name}.h5")
    assert np.array_equal(ours.samples, theirs.samples)
    assert np.array_equal(ours.readouts["idx"], theirs.readouts["idx"])
    for field in ("sample_time_us", "center_sample", "position", "read_dir", "phase_dir", "slice_dir"):
        assert ours.readouts[field] == pytest.approx(theirs.readouts[field], abs=1e-5)
    assert ours.header.sequenceParameters.sequence_type == {"gre": "Flash", "epi": "EPI"}[name]
    assert ours.header.subjectInformation.patientWeight_kg == 100
    assert not ours.header.sequenceParameters.TI
    assert not ours.remarks


def test_the_epi_description_is_the_converters_but_for_the_true_train_length(data):
    ours, theirs = read(data / "twix" / "epi.dat").header, read(data / "siemens" / "converted-epi.h5").header
    expected = values(theirs.encoding[0].trajectoryDescription) | {"etl": 80}
    assert values(ours.encoding[0].trajectoryDescription) == pytest.approx(expected)
    assert ours.sequenceParameters.echo_spacing == [0.56]


def test_raw_data_correction_gives_back_the_original(data):
    corrected, original = read(data / "siemens" / "raw-data-correction.dat"), read(data / "twix" / "gre.dat")
    np.testing.assert_allclose(corrected.samples, original.samples, rtol=1e-5)
    assert np.array_equal(corrected.readouts["flags"], original.readouts["flags"])
    assert not corrected.remarks


def test_raw_data_correction_by_the_scanners_own_table(edited):
    factors = np.array([[2.010299 - 0.193098j], [2.003815 + 0.141164j]])  # of BC2 on the first ADC, and of BC
    np.testing.assert_allclose(edited(["RAWDATACORRECTION"]).samples[3], edited().samples[3] * factors, rtol=1e-5)


def test_an_empty_cell_of_that_table_is_zero():
    rows = '{ { "H1" } { 0.12 } { -7.5 } { 3.25 } } { { "H2" } { 0.11 } { 2.0 } { } }'
    text = f'<ParamDouble."dRawDataCorrectionFactorIm"> {{ <Precision> 16 }} }} }} {{ <MinSize> 0 {rows} }}'
    assert Protocol({}, text, is_vb=False).gain_factors(2).tolist() == [-7.5 + 3.25j, 2]
    assert Protocol({}, text, is_vb=False).gain_factors(3) is None


def test_raw_data_correction_without_factors_is_named(data, tmp_path):
    whole = (data / "siemens" / "raw-data-correction.dat").read_bytes()
    (tmp_path / "bare.dat").write_bytes(whole.replace(b"dRawDataCorrection", b"dSomethingElseHere"))
    scan = read(tmp_path / "bare.dat")
    assert "17 readouts were taken at low gain" in scan.remarks
    assert len(scan.flagged(Flag.SURFACE_COIL_CORRECTION)) == 17


def test_sign_reversal(edited):
    plain, marked = edited(), edited(["SIGNREV"])
    assert np.array_equal(marked.samples, [*np.negative(plain.samples[:4]), *plain.samples[4:]])
    assert "SIGNREV" in marked.remarks


def test_the_dwell_time_of_noise(data, edited):
    assert read(data / "siemens" / "in-scan-noise.dat").readouts["sample_time_us"][1:3] == pytest.approx([24, 11.6])
    for key, value, dwell_us in [
        ("MeasYaps.tProtocolName", "AdjCoilSens", 5),
        ("MeasYaps.tProtocolName", "AdjQuietCoilSens", 4),
        ("Dicom.SoftwareVersions", "syngo MR XA30", 5),
    ]:
        assert edited(["NOISEADJSCAN"], {key: value}).readouts["sample_time_us"][0] == dwell_us


def test_a_reference_line_of_the_image_has_one_flag(edited):
    scan = edited(["PATREFSCAN", "PATREFANDIMASCAN"])
    assert (scan.flagged(Flag.CALIBRATION), scan.flagged(Flag.CALIBRATION_AND_IMAGING)) == ([], [0, 1, 2, 3])


@pytest.mark.parametrize(("declared", "factor"), [(2, 2), (1, 4)])
def test_multiband_by_the_protocol_or_by_the_slices_that_are_missing(edited, declared, factor):
    slab = {"dThickness": 4.0, "dPhaseFOV": 200.0, "dReadoutFOV": 200.0, "sNormal": {"dTra": 1.0}}
    changes = {
        "MeasYaps.sSliceAcceleration": {"lMultiBandFactor": declared, "lFOVShiftFactor": 2},
        "MeasYaps.sSliceArray.asSlice": [slab | {"sPosition": {"dTra": 5.0 * n}} for n in range(4)],
    }
    scan = edited(["SLICE_ACCEL_REFSCAN"], changes)
    multiband = scan.header.encoding[0].parallelImaging.multiband
    assert (multiband.multiband_factor, multiband.spacing[0].dZ, multiband.deltaKz) == (factor, [20 / factor], 0.5)
    assert scan.flagged(Flag.CALIBRATION) == [0, 1, 2, 3]


@pytest.mark.slow
def test_a_single_voxel(data, tmp_path):
    scan = read(path := data / "siemens" / "single-voxel.dat")
    space, fids = scan.header.encoding[0].reconSpace, scan.readouts[2:]
    assert (space.matrixSize, space.fieldOfView_mm) == (
        xsd.matrixSizeType(x=1, y=1, z=1),
        xsd.fieldOfViewMm(x=20, y=8, z=8),
    )
    assert [*fids["position"][0], *fids["slice_dir"][0]] == pytest.approx([0.45, 19.24, -5.06, 1, 0, 0], abs=0.01)
    assert fids[["discard_pre", "discard_post"]].tolist() == [(4, 28)] * 2
    assert fids["idx"][["average", "set"]].tolist() == [(0, 0), (1, 0)]
    # The noise readout is as noisy as the end of an FID, so its bandwidth is the same.
    assert np.std(scan.samples[0]) == pytest.approx(np.std(scan.samples[3][:, -2000:]), rel=0.1)
    assert set(scan.readouts["sample_time_us"]) == {100}
    assert "'single-voxel'" in mrdnode("recon", path, "-o", tmp_path / "out.h5").err


@pytest.mark.parametrize("name", ["twix/gre.dat", "pulseq-scans/radial.dat"])
def test_a_protocols_directions_are_those_of_the_scanners_quaternion(data, name):
    with warnings.catch_warnings(action="ignore"):
        (scan,) = twixtools.read_twix(str(data / name), parse_data=False, parse_geometry=False, verbose=False)
    readout = read(data / name).readouts[0]
    for field, value in placement(scan["hdr"]["MeasYaps"]["sSliceArray"]["asSlice"][0]).items():
        assert value == pytest.approx(readout[field], abs=1e-4)


def test_phase_encoded_spectroscopy_is_named(edited):
    header = edited(changes={"MeasYaps.sSpecPara.lVectorSize": 160}).header
    assert header.sequenceParameters.sequence_type == "ChemicalShiftImaging"


@pytest.mark.parametrize("name", ["gre", "epi", "radial"])
def test_pulseq_is_named(data, name):
    assert read(data / "pulseq-scans" / f"{name}.dat").header.sequenceParameters.sequence_type == "Pulseq"


def test_inversion_gating_and_phase_oversampling(edited):
    changes = {
        "MeasYaps.sPrepPulses.ucInversion": 2,
        "MeasYaps.sPhysioImaging": {"lSignal1": 2, "lMethod1": 8, "lRetroGatedImages": 25},
        "MeasYaps.sFastImaging.lSegments": 12,
        "Config.phaseOversampling": 0.25,
    }
    header = edited(changes=changes).header
    assert header.sequenceParameters.TI == [300]
    assert values(header.userParameters) == {"RetroGatedImages": 25, "RetroGatedSegmentSize": 12}
    assert header.encoding[0].encodedSpace.fieldOfView_mm.y == 250


def test_a_spirals_design(edited):
    changes = {"MeasYaps.sKSpace.ucTrajectory": 4, "MeasYaps.sKSpace.lRadialViews": 16}
    assert edited(changes=changes).header.encoding[0].trajectoryDescription is None
    changes["MeasYaps.sWipMemBlock"] = {"alFree": [[]] * 56 + [2000], "adFree": [[]] * 6 + [2.4, 14400.0, 4.0, 20.0]}
    assert values(edited(changes=changes).header.encoding[0].trajectoryDescription) == {
        "interleaves": 16,
        "fov_coefficients": 1,
        "SamplingTime_ns": 2000,
        "MaxGradient_G_per_cm": 2.4,
        "MaxSlewRate_G_per_cm_per_s": 14400,
        "krmax_per_cm": 4,
        "FOVCoeff_1_cm": 20,
    }
