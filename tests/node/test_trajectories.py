import io

import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.node import reconstruct
from support import phantoms
from support.commands import mrdnode, refusal
from support.scans import RawScan, pixels

SHAPE, SPOKES = (24, 32), 67
STEPS_DEG = {"golden-angle": 111.246118, "half-circle": 180 / SPOKES, "full-circle": 360 / SPOKES}
TRUTH = phantoms.picture(SHAPE, 2, round_kspace=True)


def spoke(number, order="golden-angle", samples=64):
    return phantoms.spokes(np.radians(STEPS_DEG[order] * number), samples)


def bare(order="golden-angle", samples=64, first=0, **header):
    scan = RawScan(SHAPE, **{"step_1": SPOKES, **header})
    for number in np.random.default_rng(0).permutation(SPOKES):
        data = phantoms.coil_kspace(spoke(number, order, samples)[first:], SHAPE, 2)
        scan.add(data, step_1=number, center_sample=samples // 2 - first)
    return scan


def run(scan, order="golden-angle"):
    return reconstruct(io.BytesIO(scan.stream()), trajectory=order)


@pytest.mark.parametrize("order", STEPS_DEG)
@pytest.mark.parametrize(("samples", "encoded"), [(64, None), (64, (24, 64)), (128, (24, 64))])
def test_named_spokes_whatever_the_header_says_of_oversampling(order, samples, encoded):
    result = run(bare(order, samples, encoded=encoded), order)
    assert not result.warnings
    assert result.header.encoding[0].trajectory.value == ("goldenangle" if order == "golden-angle" else "radial")
    assert phantoms.scaled_error(pixels(result), TRUTH) < 0.03


def test_asymmetric_reversed_and_discarded_samples_among_other_readouts():
    scan, stored = RawScan(SHAPE, step_1=SPOKES, repetition=2), RawScan(SHAPE, "radial", repetition=2)
    rng = np.random.default_rng(0)
    for repetition, number in np.ndindex(2, SPOKES):
        k, counters = spoke(number)[12:], {"step_1": number, "repetition": repetition}
        data = phantoms.coil_kspace(k, SHAPE, 2) * (1 + repetition)
        stored.add(data, k, center_sample=20, **counters)
        padded = np.pad(data, ((0, 0), (3, 9)), constant_values=99)
        if number % 2:
            scan.add(padded[:, ::-1], flags=[22], center_sample=40, discard_pre=9, discard_post=3, **counters)
        else:
            scan.add(padded, center_sample=23, discard_pre=3, discard_post=9, **counters)
        scan.add(phantoms.complex_noise(rng, 2, 10), flags=[23], center_sample=0)
    result = run(scan)
    assert not result.warnings
    assert phantoms.error(pixels(result), pixels(stored.reconstruct())) < 1e-3


def test_a_stack_whose_header_gives_no_centre_partition():
    shape = (6, 20, 20)
    scan, stored = (RawScan(shape, "radial", step_1=35, step_2=(0, 5, 0)) for _ in range(2))
    for number, partition in np.ndindex(35, 6):
        k = np.column_stack([spoke(number, samples=40), np.full(40, (partition - 3) / 6)])
        scan.add(phantoms.coil_kspace(k, shape, 1), step_1=number, step_2=partition)
        stored.add(phantoms.coil_kspace(k, shape, 1), k, step_1=number, step_2=partition)
    assert phantoms.error(pixels(run(scan)), pixels(stored.reconstruct())) < 1e-3


def test_a_centre_sample_of_zero_is_a_half_spoke_or_was_left_out():
    half = run(bare("full-circle", first=32), "full-circle")
    assert not half.warnings
    assert phantoms.scaled_error(pixels(half), TRUTH) < 0.1
    scan = bare()
    for readout in scan.items:
        readout.center_sample = 0
    result = run(scan)
    assert "center_sample is 0" in result.warnings[0]
    assert phantoms.scaled_error(pixels(result), TRUTH) < 0.03


def test_doubts_about_the_spokes_are_named():
    assert "span 48 samples" in run(bare(samples=48)).warnings[0]
    assert "counts 128 spokes" in run(bare("half-circle", step_1=128), "half-circle").warnings[0]
    with pytest.raises(DataError, match="needs the number of spokes"):
        run(bare(step_1=1), "half-circle")
    scan = bare()
    for readout in scan.items:
        readout.idx.kspace_encode_step_1 = 0
    with pytest.raises(DataError, match="never changes"):
        run(scan)


def test_the_flag_converts_and_knows_its_names(tmp_path):
    scan = bare()
    scan.add_noise(np.random.default_rng(0), 1, 2)
    scan.items = scan.items[SPOKES:] + scan.items[:SPOKES]
    raw, out = scan.save(tmp_path / "raw"), tmp_path / "out.h5"
    assert "did you mean 'golden-angle'" in refusal("recon", raw, "-o", out, "--trajectory", "goldenangle")
    assert "cannot read" in refusal("recon", raw, "-o", out, "--trajectory", "missing.seq")
    mrdnode("convert", raw, "-o", out, "--trajectory", "golden-angle")
    assert phantoms.scaled_error(pixels(reconstruct(out)), TRUTH) < 0.05
