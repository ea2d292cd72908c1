import numpy as np
import pytest
import scipy.ndimage
from emulated import Emulated, images_of

from mrdnode.core import DataError
from support import phantoms
from support.scans import RawScan, cartesian_lines, pixels, xsd

# Artery, vein, white matter, tumour, marrow.
T2, T1, ADC, VELOCITY = (
    [220, 100, 75, 170, 35],
    [1600, 1500, 830, 1900, 450],
    [2000, 1800, 700, 1100, 400],
    [45, -20, 0, 0, 0],
)
SMALL = {"sequence__matrix": 64, "receiver__coils": 2}


def means(scan, results, series=0):
    (image,), labels = images_of(results, series), images_of(scan.truth, 100)[0].data
    middle = labels.shape[1] // 2
    return [
        image.data[0, middle][scipy.ndimage.binary_erosion(labels[0, middle] == label)].mean() for label in range(1, 6)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("t2", T2), ("t1", T1), ("adc", ADC), ("velocity", VELOCITY)])
def test_each_region_of_the_emulated_phantom_is_within_5_percent(name, expected):
    scan = Emulated(name, **SMALL)
    results = scan.run(name)
    assert float(images_of(results, 0)[0].meta["Unexplained"]) < 0.04
    assert means(scan, results) == pytest.approx(expected, rel=0.05, abs=0.8 if name == "velocity" else 0)


def test_arterial_and_venous_blood_are_told_from_still_tissue():
    scan = Emulated("t2-velocity", **SMALL)
    results = scan.run("t2-velocity")
    assert means(scan, results) == pytest.approx(T2, rel=0.05)
    assert means(scan, results, 500) == pytest.approx(VELOCITY, rel=0.05, abs=0.8)
    assert means(scan, results, 650) == pytest.approx([1, 2, 3, 3, 3], abs=0.05)
    (plot,) = images_of(results, 600)
    rows, columns = np.nonzero(plot.data[0, 0])
    points = np.column_stack([columns, rows]) / 128 * plot.meta["AxisMaxima"]
    arterial = (np.abs(points / [220, 45] - 1) < 0.1).all(axis=1)
    assert plot.data[0, 0, rows, columns][arterial].sum() > 0.5 * np.sum(images_of(scan.truth, 100)[0].data == 1)


SHAPE, ECHOES_MS = (56, 64), [10.0, 22, 35, 50, 70, 95, 130, 170]
REGIONS = [
    (((0, 0, 0), (0.4, 0.42, 1)), 60),
    (((-0.15, 0.1, 0), (0.1, 0.12, 1)), 140),
    (((0.17, -0.1, 0), (0.08, 0.1, 1)), 30),
]


def decayed(echo_ms):
    (body, first), *inner = ((shape, np.exp(-echo_ms / t2)) for shape, t2 in REGIONS)
    return [(*body, first), *((*shape, level - first) for shape, level in inner)]


@pytest.mark.parametrize("radial", [True, False])
def test_t2_of_another_writers_scan(radial):
    scan = RawScan(SHAPE, "radial" if radial else "cartesian")
    scan.header.sequenceParameters = xsd.sequenceParametersType(TE=ECHOES_MS)
    for line, echo in np.ndindex(12 if radial else 56, 8):
        k = (
            phantoms.spokes(np.pi * (line + echo * 3 % 8 / 8) / 12, 128)
            if radial
            else phantoms.cartesian_k(SHAPE)[line]
        )
        scan.add(
            phantoms.coil_kspace(k, SHAPE, 1, decayed(ECHOES_MS[echo])),
            k if radial else None,
            step_1=line,
            contrast=echo,
        )
    (t2,) = pixels(scan.reconstruct("t2"))
    assert [t2[40:46, 30:40].mean(), t2[31:37, 20:26].mean(), t2[20:25, 41:46].mean()] == pytest.approx(
        [60, 140, 30], rel=0.05
    )


@pytest.mark.parametrize(
    ("chain", "problem"),
    [
        ("t2", "does not step sequenceParameters.TE"),
        ("t1", "flipAngle_deg has 0 values"),
        ("adc", "diffusion has 0"),
        ("velocity", "idx.set 1"),
    ],
)
def test_a_scan_that_does_not_step_the_parameter_is_refused(chain, problem):
    scan = RawScan((8, 8))
    scan.header.sequenceParameters = xsd.sequenceParametersType(TE=[5.0, 5.0])
    for contrast in range(2):
        for line, values in enumerate(cartesian_lines((8, 8))):
            scan.add(values, step_1=line, contrast=contrast)
    with pytest.raises(DataError, match=problem):
        scan.reconstruct(chain)


def radial_recovery(depth, times_ms, listed_ms):
    rng, scan = np.random.default_rng(0), RawScan(SHAPE, "radial")
    scan.header.sequenceParameters = xsd.sequenceParametersType(TI=listed_ms)
    for line, step in np.ndindex(16, 6):
        k = phantoms.spokes(np.pi * (line + step * 5 % 6 / 6) / 16, 128)
        body, *inner = (1 - depth * np.exp(-times_ms[step] / t1) for t1 in (900, 1500, 400))
        parts = [(*shape, level) for (shape, _), level in zip(REGIONS, [body, *(inner - body)], strict=True)]
        data = phantoms.coil_kspace(k, SHAPE, 2, parts)
        scan.add(data + 0.005 * phantoms.complex_noise(rng, *data.shape), k, step_1=line, set=step)
    return scan


TI_MS = [100.0, 250, 500, 900, 1500, 3000]


@pytest.mark.parametrize("depth", [1, 2])
def test_t1_by_recovery_from_16_spokes_a_time(depth):
    result = radial_recovery(depth, TI_MS, TI_MS).reconstruct("t1")
    (t1,) = pixels(result)
    assert [t1[40:46, 30:40].mean(), t1[31:37, 20:26].mean(), t1[20:25, 41:46].mean()] == pytest.approx(
        [900, 1500, 400], rel=0.04
    )
    assert not result.warnings


@pytest.mark.slow
def test_a_recovery_that_went_through_hypr_is_warned_of():
    result = radial_recovery(2, TI_MS, []).reconstruct("t1", parameter_maps__ti_ms=TI_MS)
    assert any("recovery_subspace.ti_ms" in warning for warning in result.warnings)
