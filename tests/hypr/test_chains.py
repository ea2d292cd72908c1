import socket
import struct

import numpy as np
import pytest
from emulated import Emulated

from mrdnode.core import DataError
from support import phantoms
from support.commands import refusal
from support.dynamic import BODY, Angiogram, interleaved
from support.scans import RawScan, ismrmrd, pixels

SPARSE, IN_BODY = Angiogram(), Angiogram(body=BODY)
QUICK = {"hypr__variant": "original"}  # for tests of the steps before it


@pytest.fixture(scope="module")
def sparse():
    return SPARSE.scan()


def test_the_default_follows_the_curves_best_and_all_variants_beat_gridding(sparse):
    result = sparse.reconstruct()
    assert "auto chose 'gated-hypr'" in result.notes[0]
    assert not result.warnings
    assert sorted((image.repetition, image.phase) for image in result.series()) == list(np.ndindex(12, 2))
    assert [image.phase for image in result.series(100)] == [0, 1]
    nrmse, curve_error = SPARSE.errors(result)
    assert nrmse < 0.15
    assert curve_error < 0.07
    assert np.less(SPARSE.errors(sparse.reconstruct(hypr__variant="iterative")), (0.15, 0.07)).all()
    gridding = SPARSE.errors(sparse.reconstruct("gridding"))[0]
    for variant in ("original", "wright-huang", "local"):
        errors = SPARSE.errors(sparse.reconstruct(hypr__variant=variant))
        assert errors[0] < gridding / 2
        assert errors[1] > curve_error


@pytest.mark.parametrize(
    ("mask", "settings", "most"),
    [
        ({}, {}, 0.07),
        ({}, {"subtract_mask__method": "images"}, 0.1),
        ({"beats": 9, "turn": 0.4, "rr_ticks": 400}, {}, 0.1),
    ],
    ids=["views", "images", "other beats and angles"],
)
def test_subtraction_leaves_the_vessels(mask, settings, most):
    result = IN_BODY.scan(IN_BODY.mask(**mask), scan_set=1).reconstruct(**settings)
    assert "auto chose 'gated-hypr-dsa'" in result.notes[0]
    assert not result.warnings
    nrmse, curve_error = IN_BODY.errors(result)
    assert (len(result.series()), nrmse < 0.25, curve_error < most) == (24, True, True), (nrmse, curve_error)


def test_a_mask_from_an_earlier_file_gives_the_same_images(tmp_path):
    together = IN_BODY.scan(IN_BODY.mask(), scan_set=1).reconstruct("gated-hypr-dsa", **QUICK)
    mask = IN_BODY.mask().save(tmp_path / "mask")
    apart = IN_BODY.scan().reconstruct("gated-hypr-dsa", earlier_mask__file=mask, **QUICK)
    assert np.array_equal(pixels(together), pixels(apart))


def test_a_missing_or_unfit_mask_is_named(sparse, tmp_path):
    with pytest.raises(DataError, match="no mask and contrast pair"):
        sparse.reconstruct("gated-hypr-dsa")
    with pytest.raises(DataError, match="slice 0 has no mask"):
        Angiogram((16, 16), 2).scan(scan_set=1).reconstruct("gated-hypr-dsa")
    with pytest.raises(DataError, match=r"the mask in .* is \(1, 16, 16\)"):
        sparse.reconstruct("gated-hypr-dsa", earlier_mask__file=Angiogram((16, 16), 2).mask().save(tmp_path / "mask"))


def test_nothing_left_after_subtraction_gives_zeros_not_nan():
    still = Angiogram((16, 16), 3, body=BODY)
    still.parts = lambda beat, phase: []
    for variant in ("subspace", "iterative", "original", "wright-huang", "local"):
        assert not pixels(
            still.scan(still.mask(), scan_set=1).reconstruct("gated-hypr-dsa", hypr__variant=variant)
        ).any()


def test_a_client_cannot_name_a_file(node, tmp_path):
    (tmp_path / "c.yaml").write_text("steps: [include: gated-hypr]\nset: {composite.mask_file: mask.npy}")
    raw = Angiogram((16, 16), 2).scan().save(tmp_path / "raw")
    assert "names a file" in refusal("send", raw, "-o", tmp_path / "o.h5", "-c", tmp_path / "c.yaml", "--to", node)


def test_a_mask_file_removes_a_vessel_without_brightening_the_others(sparse, tmp_path):
    mask = np.ones(SPARSE.shape)
    mask[:, 40:] = 0
    np.save(tmp_path / "mask.npy", mask)
    (tmp_path / "c.yaml").write_text("steps: [include: gated-hypr]\nset: {composite.mask_file: mask.npy}")
    edited, whole = (pixels(sparse.reconstruct(chain, **QUICK)) for chain in (tmp_path / "c.yaml", "gated-hypr"))
    assert np.array_equal(edited, whole * mask)
    np.save(tmp_path / "mask.npy", mask.T)
    with pytest.raises(DataError, match=r"is \(1, 64, 56\) as \(z, y, x\)"):
        sparse.reconstruct(tmp_path / "c.yaml")


def test_static_tissue_is_removed_on_request():
    scan = IN_BODY.scan()
    kept, removed = (
        pixels(scan.reconstruct(composite__remove_static=remove, **QUICK), 100)[0] > 0 for remove in (False, True)
    )
    vessels = phantoms.picture(IN_BODY.shape, 1, [(*part[:2], 1) for part in IN_BODY.parts(0, 0)]) > 0.7
    assert removed[vessels].all()
    assert removed.sum() < 0.2 * kept.sum()


def ungated(angiogram, trajectory_of, kind="radial", **limits):
    scan = RawScan(angiogram.shape, kind, repetition=angiogram.beats, **limits)
    for frame in range(angiogram.beats):
        for line, k in enumerate(trajectory_of(frame)):
            partition = round(k[0, 2] * limits["step_2"]) + limits["step_2"] // 2 if limits else 0
            data = phantoms.coil_kspace(k, angiogram.shape, angiogram.coils, angiogram.parts(frame, 0))
            scan.add(data, k, step_1=line, step_2=partition, repetition=frame)
    return scan


def test_a_sliding_composite_emits_frames_while_the_scan_runs(node):
    angiogram = Angiogram(beats=24, phases=1)
    scan = ungated(angiogram, lambda frame: phantoms.spokes(1.94161 * (8 * frame + np.arange(8)), 128))
    result = scan.reconstruct("hypr")
    assert [image.repetition for image in result.series()] == list(range(24))
    assert angiogram.errors(result)[1] < 0.1
    scan.items = scan.items[: 8 * 10]
    with socket.create_connection(node, timeout=60) as connection:
        connection.sendall(struct.pack("<H1024s", 1, b"hypr") + scan.stream()[:-2])
        replies = ismrmrd.ProtocolDeserializer(connection.makefile("rb")).deserialize()
        first = next(reply for reply in replies if isinstance(reply, ismrmrd.Image) and reply.image_series_index == 0)
    assert np.array_equal(first.data, result[0].data)


def test_spiral_interleaves_fall_back_to_hypr_lr():
    angiogram, arms = Angiogram(phases=1), phantoms.spiral(12, 64, 900)
    scan = ungated(angiogram, lambda frame: arms[frame * 5 % 4 :: 4], "spiral")
    result = scan.reconstruct("hypr", composite__window=4)
    assert "variant is 'local'" in " ".join(result.notes)
    assert angiogram.errors(result)[0] < 0.3
    assert scan.reconstruct("hypr", hypr__variant="local", hypr__complex=True)[0].data.dtype == np.complex64
    with pytest.raises(DataError, match="variant=local"):
        scan.reconstruct("hypr", hypr__variant="original")


@pytest.mark.slow
def test_3d_radial_through_radon_planes():
    angiogram = Angiogram((24, 40, 44), beats=8, phases=1, coils=2)
    scan = ungated(angiogram, lambda frame: phantoms.spokes_3d(80 * frame + np.arange(80), 88))
    result = scan.reconstruct("hypr", composite__window="all")
    assert angiogram.errors(result)[1] < 0.15 < angiogram.errors(scan.reconstruct("hypr", hypr__variant="original"))[1]
    assert np.array_equal(pixels(result, 300), pixels(result).max(axis=1))


@pytest.mark.parametrize(
    ("partitions", "twist", "order"),
    [
        (lambda beat: range(6), 0, "auto"),
        pytest.param(lambda beat: range(6), 0, "hypr-first", marks=pytest.mark.slow),
        (lambda beat: range(6), 0.13, "auto"),
        (lambda beat: range(2, 6) if beat % 2 else range(4), 0, "auto"),
        pytest.param(lambda beat: range(2, 6) if beat % 2 else range(4), 0.13, "auto", marks=pytest.mark.slow),
    ],
    ids=["z first", "HYPR first", "interleaved", "A/B/C", "A/B/C, interleaved"],
)
def test_a_stack_of_stars(partitions, twist, order):
    angiogram = Angiogram((6, 48, 56), phases=1, coils=1)

    def stack(beat):
        planes = ((interleaved(beat + twist * z, 12, 10, 112), (z - 3) / 6) for z in partitions(beat))
        return np.concatenate([np.dstack([k, np.full(k.shape[:2], kz)]) for k, kz in planes])

    scan = ungated(angiogram, stack, step_2=6)
    nrmse, curve_error = angiogram.errors(scan.reconstruct("gated-hypr", hypr__order=order))
    assert nrmse < 0.25
    # Interpolation cannot follow a bolus that peaks within four beats as well as measurement does.
    assert curve_error < (0.13 if len(partitions(0)) == 6 else 0.22)
    if twist:
        with pytest.raises(DataError, match="must be hypr-first"):
            scan.reconstruct("gated-hypr", hypr__order="z-first")


@pytest.mark.slow
def test_the_emulated_angiogram_meets_its_targets():
    result = Emulated("gated-dsa", sequence__matrix=192, receiver__coils=4).score("gated-hypr-dsa")
    assert (result.images, result.missing) == (120, 0)
    assert result.curve_error <= 0.10
    assert result.nrmse <= 0.25
