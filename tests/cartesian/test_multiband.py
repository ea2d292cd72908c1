from functools import cache

import numpy as np
import pytest

from mrdnode.core import DataError
from support import phantoms
from support.scans import RawScan, xsd

SHAPE, GAP_MM = (48, 40), 12.0
NORMAL = np.array([0.6, 0.0, 0.8])


def kspace_of(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho"), (-2, -1))


@cache
def coil_images(slices, coils=16, shape=SHAPE, other_contrast=False):
    """`[slice, coil, y, x]`, of a head whose inside changes from slice to slice, in two rings of coils."""
    y, x = np.meshgrid(*((np.arange(size) - size // 2) / size for size in shape), indexing="ij")
    angles, rings = 2 * np.pi * np.arange(coils)[:, None, None] / coils, np.arange(coils)[:, None, None] % 2 - 0.5
    images = []
    for z in np.linspace(-0.35, 0.35, slices):
        inner = [
            ((cx + 0.2 * z, cy * np.cos(6 * z + 1), 0), r, level) for (cx, cy, _), r, level in phantoms.ASYMMETRIC[1:]
        ]
        inner = [(centre, radii, -0.5 * level if other_contrast else level) for centre, radii, level in inner]
        head = phantoms.picture(shape, 1, [((0, 0, 0), (0.36 + 0.1 * z, 0.4 - 0.3 * z**2), 1.0), *inner])
        across = x - 0.6 * np.cos(angles) + 1j * (y - 0.6 * np.sin(angles))
        maps = 0.2 * np.exp(1j * np.angle(across)) / (np.abs(across) ** 2 + (z - 0.6 * rings) ** 2 + 0.05)
        images.append(head * maps * np.exp(1j * (3 * z + other_contrast * (4 * x - 5 * y**2 + 9 * z))))
    return np.array(images)


def multiband_scan(
    factor=2, groups=2, shift=1 / 2, declared=None, step=1, origin=0, order=None, reference=None, label="first",
    other_contrast=False, shape=SHAPE, first_line=0, after=False, sawtooth=0, coils=16, shifted_reference=False,
    two_scans=False, without=(), repetitions=1, averages=1, spacing=True,
):  # fmt: skip
    """`shift` is from band to band, and `order` has the counter of each slice from below."""
    slices, rng, height = factor * groups, np.random.default_rng(0), shape[0]
    scan = RawScan(shape, step_1=(0, height - 1, height // 2), slice=slices, repetition=repetitions, average=averages)
    scan.accelerated(step).header.encoding[0].parallelImaging.multiband = xsd.multibandType(
        spacing=[xsd.multibandSpacingType(dZ=[groups * GAP_MM * spacing])],
        deltaKz=abs(shift) if declared is None else declared,
        multiband_factor=factor,
        calibration=xsd.multibandCalibrationType.SEPARABLE2_D,
        calibration_encoding=0,
    )
    order, ky = order or range(slices), np.arange(height) - height // 2
    images = coil_images(slices, coils, shape)
    lines = [line for line in range(first_line, height) if ky[line] % step == 0]
    ramps = np.exp(2j * np.pi * shift * np.outer(np.arange(slices) // groups - origin, ky))[:, None, :, None]
    alone = kspace_of(coil_images(slices, coils, shape, other_contrast)) * (ramps if shifted_reference else 1)
    together = (kspace_of(images) * ramps).reshape(factor, groups, coils, *shape).sum(axis=0)
    if sawtooth:
        together *= np.exp(1j * sawtooth * (ky // step % round(1 / abs(shift * step))))[:, None]

    def add(kspace, wanted, place, **fields):
        axes = {"read_dir": (0.8, 0, -0.6), "phase_dir": (0, 1, 0), "slice_dir": NORMAL}
        for line in wanted:
            data = kspace[:, line] + 0.004 * phantoms.complex_noise(rng, coils, shape[1])
            scan.add(data, step_1=line, position=(place - 2) * GAP_MM * NORMAL, **axes, **fields)

    def add_references():
        for place in sorted(set(range(slices)) - set(without), key=lambda place: order[place]):
            add(alone[place], reference or range(height), place, flags=[20], slice=order[place])
        for place in range(slices * two_scans):
            add(kspace_of(images[place]), lines, place, flags=[20], slice=order[place])

    if not after:
        add_references()
    for repetition, average, group in np.ndindex(repetitions, averages, groups):
        place = group + (factor - 1) * groups / 2 * (label == "middle")
        data = together[group] * (1 + repetition) * np.exp(2j * average)
        index = order[group] if label == "first" else group
        add(data, lines, place, slice=index, repetition=repetition, average=average)
    if after:
        add_references()
    return scan, np.linalg.norm(images, axis=1), order


def worst_error(result, truth, order):
    assert len(result) == len(truth) * (1 + max(image.repetition for image in result))
    errors = []
    for image in result:
        place = list(order).index(image.slice)
        np.testing.assert_allclose(image.position, (place - 2) * GAP_MM * NORMAL, atol=1e-3)
        errors.append(phantoms.error(image.data, truth[place] * (1 + image.repetition)))
    return max(errors)


def slow(**case):
    return pytest.param(case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "case",
    [
        {"repetitions": 2},
        {"factor": 3, "shift": -1 / 3, "origin": 1, "order": [3, 0, 4, 1, 5, 2]},
        {"step": 2, "shift": 1 / 4, "declared": 1 / 2, "reference": range(12, 36), "other_contrast": True},
        slow(shift=0),
        slow(factor=4, groups=1, shift=1 / 4, origin=1.5, declared=4, shape=(45, 51)),
        slow(factor=5, groups=1, shift=2 / 5, declared=0.4 / GAP_MM, coils=24),
        slow(factor=3, shift=1 / 3, declared=0, spacing=False, order=[5, 4, 3, 2, 1, 0], label="counted"),
        slow(label="middle", after=True),
        slow(factor=3, groups=1, shift=1 / 3, sawtooth=0.9),
        slow(step=2, shift=1 / 4, sawtooth=-1.3, reference=range(12, 36), other_contrast=True, two_scans=True),
        slow(step=3, shift=1 / 2, first_line=10, groups=1),
        slow(averages=2),
    ],
    ids=str,
)
def test_each_slice_comes_out_at_its_own_place(case):
    scan, truth, order = multiband_scan(**case)
    result = scan.reconstruct()
    assert "auto chose 'multiband'" in result.notes[0]
    assert not result.warnings
    assert worst_error(result, truth, order) < 0.03


@pytest.mark.parametrize("flagged", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_references_in_the_encoding_space_that_the_header_names(flagged):
    scan, truth, order = multiband_scan(groups=1, step=2, shift=1 / 4, coils=12)
    scan.header.encoding += RawScan(SHAPE, step_1=SHAPE[0], slice=2).header.encoding
    scan.header.encoding[0].parallelImaging.multiband.calibration_encoding = 1
    for readout in scan.items[: 2 * SHAPE[0]]:
        readout.encoding_space_ref, readout.flags = 1, readout.flags * flagged
    result = scan.reconstruct()
    assert not result.warnings
    assert worst_error(result, truth, order) < 0.03


@pytest.mark.slow
def test_siemens_slices_are_turned_in_their_plane_and_keep_their_places():
    scan, truth, order = multiband_scan(factor=3, groups=1, shift=1 / 3)
    turned = np.roll(truth[:, ::-1, ::-1], 1, (1, 2))
    assert worst_error(scan.made_by("SIEMENS").reconstruct(), turned, order) < 0.03


def test_a_slice_that_brightens_does_not_show_in_its_partner():
    """Leakage blocking: the weights do not rest on the slices' ratio in the reference."""
    scan, truth, _ = multiband_scan(groups=1)
    for readout in scan.items[-SHAPE[0] :]:
        readout.data[:] += 2 * kspace_of(coil_images(2)[0])[:, readout.idx.kspace_encode_step_1]
    bright, partner = scan.reconstruct()
    assert phantoms.error(bright.data, 3 * truth[0]) < 0.02
    assert phantoms.error(partner.data, truth[1]) < 0.02


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ({"without": range(4)}, "single-band reference lines .* the scan has none"),
        ({"without": [3]}, "some reference lines are missing"),
        ({"without": [2, 3]}, "reference lines"),
        ({"reference": range(23, 26)}, "too few to separate 2 slices"),
        ({"factor": 3, "coils": 2}, "cannot be separated with 2 channels"),
        ({"shifted_reference": True}, "carry the CAIPI shift themselves"),
    ],
)
def test_what_cannot_be_separated_is_an_error_with_its_cause(case, cause):
    with pytest.raises(DataError, match=cause):
        multiband_scan(**{"coils": 6, **case})[0].reconstruct()


def test_a_3d_reference_is_refused_by_name():
    scan, _, _ = multiband_scan(coils=2, groups=1)
    scan.header.encoding[0].parallelImaging.multiband.calibration = xsd.multibandCalibrationType.FULL3_D
    with pytest.raises(DataError, match=r"multiband.*full3D"):
        scan.reconstruct()


def test_references_that_saw_other_coils_get_a_warning():
    scan, _, _ = multiband_scan(groups=1, coils=8)
    for readout in scan.items[: 2 * SHAPE[0]]:
        readout.data[:] = readout.data[[3, 0, 6, 1, 7, 2, 4, 5]]
    assert "unexplained" in scan.reconstruct().warnings[0]


def test_coils_that_are_too_alike_get_a_warning():
    scan, _, _ = multiband_scan(factor=4, groups=1, shift=0, coils=4)
    assert "show in another" in scan.reconstruct().warnings[0]
