"""Every stock config of Gadgetron's that runs, by its name and as a client's XML, on a scan whose images are known."""

import io
import os
import re
from pathlib import Path

import numpy as np
import pytest

from mrdnode.core import ChainError
from mrdnode.node import compatibility, reconstruct
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.compatibility.stock import table
from mrdnode.node.pipeline import Pipeline
from support import phantoms
from support.gadgetron import v2
from support.network import config, counted
from support.scans import RawScan, cartesian_lines, cartesian_scan, pixels, trajectory_scan, xsd
from support.water_fat import Body

SHAPE, GRAPPA = (24, 32), "Generic_Cartesian_Grappa"
TRUTH = phantoms.picture(SHAPE, 2)
FILTERED = 1.35  # The Gaussian filter keeps the noise, and raises the signal.
CHECKS = {}


def checks(*names):
    def register(check):
        CHECKS.update({f"{name}.xml": check for name in names})
        return check

    return register


def brighter(scan, factor=100):
    for readout in scan.items:
        readout.data[:] *= factor
    return scan


# The type, the series and the gain over a unitary transform; or None, where the 99th percentile is at 2048.
PLAIN = {
    "default": (np.float32, 0, 1),
    "default_optimized": (np.float32, 0, 1),
    "external_equivalent_example": (np.float32, 0, 1),
    "default_short": (np.uint16, 0, None),
    "dicom": (np.uint16, 0, None),
    "epi": (np.uint16, 0, None),
    "Generic_Cartesian_FFT": (np.uint16, 1, FILTERED),
    "CMR_RTCine_Recon": (np.complex64, 1, 10 * FILTERED),
    f"{GRAPPA}_Complex": (np.complex64, 1, 10 * FILTERED),
    f"{GRAPPA}_ImageArray": (np.complex64, 1, FILTERED),
    **{f"{GRAPPA}{end}": (np.uint16, 1, 10 * FILTERED) for end in ("", "_SNR", "_T2W", "_RealTimeCine")},
    **{f"{GRAPPA}{end}": (np.uint16, 1, 4 * FILTERED) for end in ("_EPI", "_EPI_AVE")},
}


@checks(*PLAIN)
def plain(name, run):
    dtype, series, gain = PLAIN[name]
    (image,) = run(brighter(cartesian_scan())).series()
    assert (image.data.dtype, image.image_series_index, image.image_index) == (dtype, series, 1)
    assert phantoms.correlation(np.abs(image.data), TRUTH) > 0.98
    if gain:
        assert np.abs(image.data).mean() / TRUTH.mean() == pytest.approx(100 * gain, rel=0.06)
    else:
        assert 0.97 * 2048 < np.percentile(image.data, 99) < 2048


@checks("Generic_Spiral", "Generic_Spiral_Flag", "Generic_CPU_Gridding_Recon", "Generic_Spiral_SNR")
def gridded(name, run):
    """The oversampled grid is 64 × 64, and the density weights of a disc sum to its size."""
    (image,) = run(brighter(trajectory_scan(phantoms.spiral(8, 32, 400), SHAPE, 2, "spiral"))).series()
    iterated, cpu = name.endswith("SNR"), name.endswith("Flag")
    gain = 10 * 64 / np.sqrt(24 * 32) * (1 if iterated else 4 / np.pi) * (64 if cpu else 1)
    dtype = np.float32 if name in ("Generic_Spiral", "Generic_Spiral_Flag") else np.uint16
    assert (image.data.dtype, image.image_series_index) == (dtype, 1)
    assert phantoms.correlation(image.data, TRUTH) > 0.98
    assert image.data.mean() / TRUTH.mean() == pytest.approx(100 * gain, rel=0.06)


@checks("parallel_bypass_example")
def fanned_out(name, run):
    (image,) = run(cartesian_scan())
    assert image.image_series_index == 0
    assert phantoms.error(image.data, [TRUTH, TRUTH.max() - TRUTH]) < 1e-5


def slices_and_repetitions():
    """Each image is as bright as its number; slices are interleaved."""
    scan, lines = RawScan(SHAPE, step_1=24, slice=3, repetition=2), cartesian_lines(SHAPE, 2)
    for repetition, line, index in ((r, y, s) for r in range(2) for y in range(24) for s in (1, 2, 0)):
        scan.add(20 * (1 + 3 * repetition + index) * lines[line], step_1=line, slice=index, repetition=repetition)
    return scan


@checks("distributed_default", "distributed_generic_default", "distributed_image_default")
def distributed(name, run):
    result = run(slices_and_repetitions())
    assert [image.image_index for image in result] == [1, 2, 3, 4, 5, 6]
    assert phantoms.error(pixels(result), [20 * number * TRUTH for number in range(1, 7)]) < 1e-5


def real_time(counter, slices=1, frames=4, deviation=0.0):
    """Interleaved lines at R = 2, whose frames alternate between two brightnesses in pairs."""
    scan = RawScan(SHAPE, step_1=24, slice=slices, **{counter: frames}).accelerated(2, mode="interleaved")
    lines, rng = cartesian_lines(SHAPE, 8), np.random.default_rng(0)
    for index, frame in np.ndindex(slices, frames):
        for line in range(frame % 2, 24, 2):
            samples = 100 * (1 + frame // 2 % 2) * lines[line] + deviation * phantoms.complex_noise(rng, 8, 32)
            scan.add(samples, step_1=line, slice=index, **{counter: frame})
    return scan


@checks(*(f"grappa{end}" for end in ("", "_cpu", "_float", "_float_cpu", "_unoptimized", "_unoptimized_float")))
def interleaved(name, run):
    result, truth = run(real_time("repetition")), phantoms.picture(SHAPE, 8)
    assert [(image.image_series_index, image.image_index) for image in result] == [(0, n) for n in (1, 2, 3, 4)]
    assert not result.warnings
    if "float" in name:
        assert phantoms.error(pixels(result), [level * truth for level in (100, 100, 200, 200)]) < 0.04
    else:
        assert result[0].data.dtype == np.uint16
        assert phantoms.error(pixels(result), [2020 * truth / np.percentile(truth, 99)] * 4) < 0.05


@checks(*(f"Generic_Cartesian_Spirit{end}" for end in ("", "_RealTimeCine", "_SASHA")))
def spirit(name, run):
    counter = {"Spirit": "contrast", "RealTimeCine": "phase", "SASHA": "set"}[name.split("_")[-1]]
    result, truth = run(real_time(counter, frames=2, deviation=0.5)), phantoms.picture(SHAPE, 8)
    assert (result.warnings, [image.image_index for image in result.series(1)]) == ([], [1, 2])
    for image in pixels(result, 1):
        assert phantoms.correlation(image, truth) > 0.98
        assert image.mean() / truth.mean() == pytest.approx(1000 * FILTERED * 2**0.5, rel=0.06)


SPARSE_CINES = [
    f"Generic_Cartesian_{sampling}NonLinear_Spirit_RealTimeCine{where}"
    for sampling in ("", "RandomSampling_")
    for where in ("", "_Cloud")
]


@checks(*SPARSE_CINES)
def sparse_cine(name, run):
    """A beat takes 7.5 frames of 40 ticks, and a disc brightens and fades once in each."""
    scan = RawScan(SHAPE, step_1=24, phase=17).accelerated(2, mode="interleaved")
    disc, rng = [((0.1, 0.1, 0), (0.15, 0.2, 1), 1.0)], np.random.default_rng(0)
    still, beating = (cartesian_lines(SHAPE, 8, parts=parts) for parts in (phantoms.ASYMMETRIC[:1], disc))
    for frame in range(17):
        drawn = np.union1d(rng.choice(24, 10, replace=False), [11, 12, 13])
        for line in drawn if "Random" in name else range(frame % 2, 24, 2):
            samples = still[line] + np.sin(np.pi * frame / 7.5) ** 2 * beating[line]
            samples = 100 * samples + 0.5 * phantoms.complex_noise(rng, 8, 32)
            scan.add(samples, step_1=line, phase=frame, physiology_time_stamp=[40 * frame % 300])
    result = run(scan)
    assert (result.warnings, [len(result.series(number)) for number in (1, 10, 20)], len(result)) == (
        [],
        [17, 30, 30],
        77,
    )
    for number in (10, 20):
        assert [image.physiology_time_stamp[0] for image in result.series(number)] == list(range(0, 300, 10))
        level = pixels(result, number)[:, 12:17, 17:22].mean(axis=(1, 2))
        assert np.abs(level / level.min() - 1 - np.sin(np.pi * np.arange(30) / 30) ** 2).max() < 0.15


@checks(f"{GRAPPA}_SNR_CoilQA")
def coil_check(name, run):
    scan, rng = RawScan(SHAPE, step_1=24), np.random.default_rng(0)
    scan.add_noise(rng, np.array([[1], [3]]), 2)
    scan.items += brighter(cartesian_scan(), np.array([[100], [300]], np.float32)).items
    result = run(scan)
    (plot,) = result.series(1000)
    assert phantoms.correlation(pixels(result, 1), TRUTH) > 0.98
    assert (plot.data.shape, plot.data.dtype, len(result.series(300))) == ((1, 1, 768, 768), np.uint16, 1)
    np.testing.assert_allclose(np.array(plot.meta["NoiseDeviations"], float), [2**0.5, 3 * 2**0.5], rtol=0.05)
    assert "no plot" in run(cartesian_scan()).warnings[-1]


@checks(f"{GRAPPA}_RealTimeCine_Cloud")
def cloud(name, run):
    scan = real_time("phase", slices=2)
    result, local = run(scan), scan.reconstruct(f"{GRAPPA}_RealTimeCine.xml")
    for series in (1, 20):
        assert [image.image_index for image in result.series(series)] == [i.image_index for i in local.series(series)]
        assert np.array_equal(pixels(result, series), pixels(local, series))
    assert phantoms.correlation(pixels(result, 1)[0], phantoms.picture(SHAPE, 8)) > 0.98


@checks(f"{GRAPPA}_Cine_Denoise")
def denoised(name, run):
    clean, noisy = (real_time("phase", deviation=deviation) for deviation in (0, 6))
    truth, plain = (np.abs(pixels(scan.reconstruct("CMR_RTCine_Recon.xml"))) / 10 for scan in (clean, noisy))
    result = run(noisy)
    assert (result.series(1)[0].data.dtype, len(result.series(20))) == (np.float32, 1)
    assert phantoms.error(pixels(result, 1), truth) < phantoms.error(plain, truth)
    air = np.s_[:, :3, :3]
    assert pixels(result, 1)[air].mean() < 0.6 * plain[air].mean()


@checks(f"{GRAPPA}_FatWater")
def fat_and_water(name, run):
    body = Body(ppm=0.5)
    result = run(brighter(body.scan([1.2, 2.1, 3.0, 3.9, 4.8])))
    assert [len(result.series(number)) for number in (1, 101, 201, 401)] == [5, 2, 1, 1]
    assert [image.meta["GADGETRON_DataRole"] for image in result.series(101)] == ["WATER", "FAT"]
    (water, fat), lean = pixels(result, 101)[:, None], body.water > 0.69
    assert np.median(water[lean]) == pytest.approx(10 * FILTERED * 100 * 0.7, rel=0.07)
    assert np.median(np.abs(fat / (water + fat) - body.fat / (body.water + body.fat + 1e-9))[body.tissue]) < 0.03
    assert np.median(np.abs(pixels(result, 201) - body.field_hz)[body.tissue]) < 3
    assert np.median(pixels(result, 401)[lean]) == pytest.approx(30, abs=6)


def test_fat_and_water_of_accelerated_slices_and_repetitions():
    body, times_ms = Body(ppm=0.5), [1.2, 2.1, 3.0, 3.9]
    one_coil = np.array([readout.data[0] for readout in body.scan(times_ms).items]).reshape(4, 44, 64)
    # A sensitivity of 1 + wave mixes k-space with its shifted self.
    coils = 100 * np.stack(
        [one_coil + turn * np.roll(one_coil, 1, axis=1) for turn in (0.8, -0.8, 0.8j, -0.8j)], axis=2
    )
    scan = RawScan((44, 64), step_1=44, contrast=4, slice=2, repetition=2).accelerated(2, mode="embedded")
    scan.header.sequenceParameters = xsd.sequenceParametersType(TE=times_ms)
    for repetition, index, line, echo in np.ndindex(2, 2, 44, 4):
        if (central := abs(line - 22) < 9) or line % 2 == 0:
            counters = {"step_1": line, "contrast": echo, "slice": index, "repetition": repetition}
            scan.add(coils[echo, line], flags=[21 - line % 2] * central, **counters)
    result = scan.reconstruct(f"{GRAPPA}_FatWater.xml")
    assert (len(result.series(101)), len(result.series(20)), result.warnings) == (8, 2, [])
    fraction = (body.fat / (body.water + body.fat + 1e-9))[body.tissue]
    for water, fat in pixels(result, 101).reshape(4, 2, 1, 44, 64):
        assert np.percentile(np.abs((fat / (water + fat))[body.tissue] - fraction), 95) < 0.15


def sasha(times, noise=True):
    """Two ellipses, of T1 1200 and 400 ms, at an SNR of 100 and more. Set 0 is the anchor."""
    parts = [((-0.22, 0, 0), (0.18, 0.35, 1), 1.0), ((0.22, 0.1, 0), (0.18, 0.25, 1), 1.0)]
    scan, rng = RawScan((32, 48), step_1=32, set=len(times)), np.random.default_rng(0)
    scan.header.sequenceParameters = xsd.sequenceParametersType(TI=list(times))
    if noise:
        scan.add_noise(rng, 1, 4)
    long, short = (100 * cartesian_lines((32, 48), 4, parts=[part]) for part in parts)
    for number, time_ms in enumerate([1e4, 150, 250, 350, 450, 550, 650, 750]):
        lines = long * (1 - np.exp(-time_ms / 1200)) + short * (1 - np.exp(-time_ms / 400))
        for line, samples in enumerate(lines + phantoms.complex_noise(rng, *lines.shape)):
            scan.add(samples, step_1=line, set=number)
    return scan


@checks("CMR_2DT_T1Mapping_SASHA")
def t1_mapped(name, run):
    result = run(sasha([0, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75]))
    (t1_map,), t1_ms, deviation_ms = result.series(11), pixels(result, 11)[0], pixels(result, 12)[0]
    assert (len(result.series(1)), t1_map.data.dtype, result.warnings) == (8, np.uint16, [])
    long, short = np.s_[9:24, 9:18], np.s_[15:24, 30:39]
    assert (t1_ms[long].mean(), t1_ms[short].mean()) == pytest.approx((1200, 400), rel=0.01)
    assert deviation_ms[long].mean() == pytest.approx(t1_ms[long].std(), rel=0.3)
    assert not t1_ms[:2].any()
    labels = [t1_map.meta[f"GADGETRON_{key}"] for key in ("DataRole", "ColorMap", "WindowCenter")]
    assert list(map(str, labels)) == ["T1", "GadgetronT1_SR_3T.pal", "1300"]


COMPLEX = 300 * phantoms.complex_noise(np.random.default_rng(0), 6, 8) + 3000
SPECTRUM = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(COMPLEX), norm="ortho"))
ON_IMAGES = {
    "stream_image_array_split": COMPLEX,
    "stream_image_array_scaling": 10 * COMPLEX,
    "stream_complex_to_float": np.abs(COMPLEX),
    "stream_float_to_short": np.rint(np.abs(COMPLEX)).astype(np.uint16),
    "stream_image_array": np.rint(np.abs(COMPLEX)).clip(0, 4095).astype(np.uint16),
    "Generic_Cartesian_Image_Chain_FFT": np.rint(np.abs(SPECTRUM)).astype(np.uint16),
}


@checks(*ON_IMAGES)
def on_images(name, run):
    scan = RawScan(SHAPE)
    scan.add_image(COMPLEX, image_type=1, image_series_index=4, image_index=7)
    (image,) = run(scan)
    assert (image.data.dtype, image.image_series_index, image.image_index) == (ON_IMAGES[name].dtype, 4, 7)
    assert phantoms.error(image.data * 1.0, ON_IMAGES[name]) < 1e-4


@checks(
    "default_measurement_dependencies",
    "default_measurement_dependencies_ismrmrd_storage",
    *("ismrmrd_dump", "NoiseSummary", "gtquery", "isalive"),
)
def without_images(name, run):
    """What a node does for them is in `test_errands.py`."""
    result = run(cartesian_scan())
    assert (len(result), result.notes) == (0, ["the config makes no images; 24 readouts were read"])


@pytest.mark.parametrize("way", ["name", pytest.param("xml", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * ("NonLinear" in name or "CoilQA" in name))
        for name in compatibility.names()
        if name.endswith(".xml")
    ],
)
def test_its_images(name, way):
    opening = config(name) if way == "name" else counted(2, v2(compatibility.stock_parts(name)))
    CHECKS[name](name.removesuffix(".xml"), lambda scan: reconstruct(io.BytesIO(opening + scan.stream())))


@pytest.mark.parametrize("noise", [True, False])
def test_sasha_times_in_ms_and_without_a_noise_scan(noise):
    result = sasha([1e4, 150, 250, 350, 450, 550, 650, 750], noise).reconstruct("CMR_2DT_T1Mapping_SASHA.xml")
    assert pixels(result, 11)[0, 9:24, 9:18].mean() == pytest.approx(1200, rel=0.01)
    assert not pixels(result, 11)[0, :2].any()


def test_sasha_doubts_wrong_times():
    result = sasha([0, 750, 650, 550, 450, 350, 250, 150]).reconstruct("CMR_2DT_T1Mapping_SASHA.xml")
    assert any("no saturation recovery" in text for text in result.warnings)


def test_a_real_time_slice_that_moves_is_calibrated_anew():
    scan = real_time("repetition")
    for readout in scan.items[24:]:
        readout.data[:], readout.position[2] = readout.data[::-1].copy(), 30  # Its coils now look otherwise.
    assert (
        phantoms.error(pixels(scan.reconstruct("grappa_float_cpu.xml"))[2:], [200 * phantoms.picture(SHAPE, 8)] * 2)
        < 0.04
    )


def test_the_stream_configs_in_a_pipe_make_the_whole_one(tmp_path):
    scan = brighter(cartesian_scan())
    result = scan.reconstruct(f"{GRAPPA}_ImageArray.xml")
    for step in ("image_array_scaling", "image_array_split", "complex_to_float", "float_to_short"):
        result = reconstruct([scan.header, *result], f"stream_{step}.xml")
    (whole,) = scan.reconstruct(f"{GRAPPA}.xml")
    assert np.array_equal(result[0].data, whole.data)
    assert result[0].meta["GADGETRON_ImageComment"] == whole.meta["GADGETRON_ImageComment"]


def rows_of_the_table():
    """Each row's names, and its state."""
    page = (Path(__file__).parents[2] / "docs" / "gadgetron.md").read_text()
    rows = re.findall(r"^\| (`.*?) \| (Compared|Runs|Refused) \|", page, re.MULTILINE)
    return [(name, state) for names, state in rows for name in re.findall(r"`(.*?)`", names)]


def test_the_manuals_table_is_true(data):
    listed = {
        state: sorted(name for name, own in rows_of_the_table() if own == state)
        for state in ("Compared", "Runs", "Refused")
    }
    stored = {path.stem.split("__")[1].removesuffix("-float") + ".xml" for path in data.glob("gadgetron/outputs/*.h5")}
    assert listed["Compared"] == sorted(stored & set(CHECKS))
    assert listed["Runs"] == sorted(set(CHECKS) - stored)
    assert sorted(CHECKS) == sorted(name for name in compatibility.names() if name.endswith(".xml"))
    assert listed["Refused"] == sorted(name for names in table("refused").values() for name in names)


def test_a_refusal_gives_its_reason():
    assert not any(map(compatibility.why_refused, compatibility.names()))
    with pytest.raises(ChainError, match=r"MOLLI_T1_Moco_istore\.xml does not run here: there is no motion correction"):
        cartesian_scan().reconstruct("MOLLI_T1_Moco_istore.xml")


@pytest.mark.skipif("GADGETRON_SOURCE" not in os.environ, reason="GADGETRON_SOURCE names no checkout of Gadgetron")
def test_gadgetrons_own_files():
    files = [
        path for folder in ("core", "gadgets") for path in Path(os.environ["GADGETRON_SOURCE"], folder).rglob("*.xml")
    ]
    assert set(CHECKS) <= {path.name for path in files}
    for path in files:
        if path.name in CHECKS:
            CHECKS[path.name](
                path.stem,
                lambda scan, path=path: reconstruct(io.BytesIO(counted(2, path.read_bytes()) + scan.stream())),
            )
        else:
            assert compatibility.why_refused(path.name)
            with pytest.raises(ChainError):
                Pipeline.named(str(path), Catalogue(), folder=Path())
