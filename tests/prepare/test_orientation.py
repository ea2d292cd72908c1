"""A vendor's sign in space, and samples that were not demodulated. The exports' tests follow a marker into DICOM."""

import numpy as np
import pytest

from mrdnode.node import reconstruct
from support import phantoms
from support.scans import PIXEL_MM, RawScan, cartesian_lines, pixels

SHAPE = (24, 32)
SPOKES = phantoms.spokes(np.arange(60) * np.pi / 60, 64)
AXES = {"read_dir": (0, 0, 1), "phase_dir": (0.6, 0.8, 0), "slice_dir": (-0.8, 0.6, 0)}
OFFSET_MM = np.array([17.0, -9, 5])


def scan_of(kind, sign, shape=SHAPE, coils=1, offset_mm=(0, 0, 0)):
    """The signal is the sum of m(r) exp(sign · 2πi k·r), with the object `offset_mm` from the isocentre."""
    wide = (*shape[:-1], 2 * shape[-1])
    scan = RawScan(shape, kind, wide, step_1=shape[-2], step_2=(1, *shape)[-3]) if kind == "cartesian" else None
    scan = scan or RawScan(shape, kind)
    k = phantoms.cartesian_k(wide) if kind == "cartesian" else SPOKES
    shift = np.exp(sign * 2j * np.pi * (k / PIXEL_MM) @ np.array(offset_mm[: len(shape)]))
    data = phantoms.coil_kspace(-sign * k, shape, coils) * shift[..., None, :]
    place = {"position": np.array(offset_mm) @ list(AXES.values()), **AXES}
    for at in np.ndindex(k.shape[:-2]):
        scan.add(data[at], None if kind == "cartesian" else k[at], step_1=at[-1], step_2=(0, *at)[-2], **place)
    return scan


@pytest.mark.parametrize(
    ("kind", "shape"), [("cartesian", SHAPE), ("cartesian", (25, 31)), ("cartesian", (9, 24, 32)), ("radial", SHAPE)]
)
def test_siemens_data_show_the_object_where_it_is(kind, shape):
    result = scan_of(kind, +1, shape).made_by("Siemens Healthineers").reconstruct()
    assert phantoms.scaled_error(pixels(result), phantoms.picture(shape, round_kspace=kind == "radial")) < 0.04
    assert "the sign in space is reversed, as for Siemens (route.spatial_sign)" in result.notes
    assert not result.warnings


@pytest.mark.parametrize(("vendor", "sign", "name"), [("SIEMENS", -1, "standard"), ("other", +1, "reversed")])
def test_the_sign_can_be_set(vendor, sign, name):
    result = scan_of("cartesian", sign).made_by(vendor).reconstruct(route__spatial_sign=name)
    assert phantoms.scaled_error(pixels(result), phantoms.picture(SHAPE)) < 0.04
    assert f"the sign in space is {name}, as set (route.spatial_sign)" in result.notes


@pytest.mark.parametrize("config", ["default.xml", "Generic_Cartesian_Grappa_Complex.xml", "simplefft"])
def test_other_programs_configs_keep_their_pixels(config):
    plain, siemens = (scan_of("cartesian", +1).made_by(vendor).reconstruct(config) for vendor in ("other", "SIEMENS"))
    assert np.array_equal(pixels(plain), pixels(siemens))
    assert any("turned by 180°" in note for note in siemens.notes)


def test_mirroring_keeps_the_sign_of_a_phase():
    scan = RawScan(SHAPE, step_1=24, contrast=2).made_by("SIEMENS")
    for line, data in enumerate(cartesian_lines(SHAPE)):
        for echo in (0, 1):
            scan.add(data * np.exp(0.7j * echo), step_1=line, contrast=echo)
    first, second = pixels(scan.reconstruct("cartesian", combine_coils__method="walsh", combine_coils__complex=True))
    assert np.angle(np.vdot(first, second)) == pytest.approx(0.7, abs=1e-3)


def test_the_g_factor_and_snr_turn_with_the_image(data):
    path = data / "raw" / "siemens-grappa-r3.h5"
    turned, plain = (reconstruct(path, settings={"route.spatial_sign": sign}) for sign in ("auto", "ignore"))
    for series in (0, 200, 250):
        ours, theirs = (np.abs(pixels(result, series)[0, 1:, 1:]) for result in (turned, plain))
        assert phantoms.error(ours, theirs[::-1, ::-1]) < 0.02


def test_the_air_bubble_of_a_supine_phantom_is_anterior(data):
    (image,) = reconstruct(data / "twix" / "gre.dat")
    inside = image.data[0, 0] > 0.4 * np.percentile(image.data, 90)
    widths = inside.sum(axis=1)
    rows = np.flatnonzero(widths > 20)
    # The bubble cuts the round phantom off, so that it ends wide there and narrow at the floor.
    flat_end = rows[0] if widths[rows[:6]].sum() > widths[rows[-6:]].sum() else rows[-1]
    assert ((flat_end - len(widths) // 2) * np.array(image.phase_dir))[1] < -50  # y points to the back


@pytest.mark.parametrize(("vendor", "sign"), [("other", -1), ("SIEMENS", +1)])
@pytest.mark.parametrize(("kind", "shape"), [("cartesian", (9, 24, 32)), ("radial", SHAPE)])
def test_demodulation(kind, shape, vendor, sign):
    scan = scan_of(kind, sign, shape, offset_mm=OFFSET_MM).made_by(vendor)
    truth = phantoms.picture(shape, round_kspace=kind == "radial")
    assert phantoms.scaled_error(pixels(scan.reconstruct(route__demodulate=True)), truth) < 0.04
    assert phantoms.scaled_error(pixels(scan.reconstruct()), truth) > 0.3
