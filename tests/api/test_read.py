import io

import numpy as np
import pytest

import mrdnode
from mrdnode.toolbox.operators import Nufft
from support import phantoms
from support.scans import RawScan, cartesian_lines, cartesian_scan, pixels, trajectory_scan

SHAPE = (24, 32)
SPOKES = phantoms.spokes(np.arange(60) * np.pi / 60, 64)


def read(scan, **options):
    return mrdnode.read(io.BytesIO(scan.stream()), **options)


def inverse(kspace):
    axes = (-3, -2, -1)
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


@pytest.mark.parametrize("shape", [SHAPE, (25, 31), (6, 12, 16)])
@pytest.mark.parametrize(("vendor", "sign"), [("other", 1), ("Siemens", -1)])
def test_plain_transforms_of_lines_lie_where_the_object_is(shape, vendor, sign):
    scan = RawScan(shape, step_1=shape[-2], step_2=(1, *shape)[-3]).made_by(vendor)
    lines = phantoms.coil_kspace(sign * phantoms.cartesian_k(shape), shape, 2).reshape(-1, shape[-2], 2, shape[-1])
    for partition, line in np.ndindex(lines.shape[:2]):
        scan.add(lines[partition, line], step_1=line, step_2=partition)
    raw = read(scan)
    coils = inverse(raw.kspace())
    assert phantoms.error(np.linalg.norm(coils, axis=0), phantoms.picture(shape, 2)) < 0.06
    assert phantoms.error(coils, mrdnode.run(io.BytesIO(scan.stream()), "cartesian", until="fft")[0].data) < 1e-5
    assert phantoms.error(Nufft(raw.trajectory, raw.image_shape).H(raw.data), coils) < 0.01


@pytest.mark.parametrize(("vendor", "sign"), [("other", 1), ("Siemens", -1)])
def test_a_trajectory_comes_in_cycles_per_pixel_with_the_standard_sign(vendor, sign):
    scan = trajectory_scan(SPOKES, (32, 32), unit=32 * sign).made_by(vendor)
    assert np.allclose(read(scan).trajectory, SPOKES, atol=1e-6)
    assert np.allclose(read(scan, stored=True).trajectory, 32 * sign * SPOKES, atol=1e-5)
    with pytest.raises(mrdnode.DataError, match="radial, so it has no Cartesian k-space"):
        read(scan).kspace()


def test_counters_that_vary_are_axes_and_the_mask_shows_what_was_acquired():
    scan, lines = RawScan(SHAPE, step_1=24, slice=2, contrast=3), cartesian_lines(SHAPE, 2)
    for contrast, number, line in np.ndindex(3, 2, 12):
        if (contrast, number) != (2, 1):
            step = 2 * line + number
            scan.add(
                (1 + contrast) * lines[step, :, 6:], step_1=step, slice=number, contrast=contrast, center_sample=10
            )
    kspace = read(scan).kspace()
    assert kspace.axes == ("contrast", "slice", "coil", "kz", "ky", "kx")
    assert kspace.counters == {"contrast": [0, 1, 2], "slice": [0, 1]}
    expected = np.zeros((3, 2, 1, *SHAPE), bool)
    expected[:, 0, :, ::2, 6:] = expected[:2, 1, :, 1::2, 6:] = True
    assert (kspace.mask == expected).all()
    assert np.allclose(kspace[1, 1, :, 0], 2 * lines.swapaxes(0, 1) * expected[1, 1], atol=1e-5)


def test_reference_lines_come_apart():
    scan, lines = RawScan(SHAPE, step_1=24).accelerated(2), cartesian_lines(SHAPE, 2)
    for line in range(8, 16):
        scan.add(lines[line], step_1=line, flags=[20])
    for line in range(0, 24, 2):
        scan.add(lines[line], step_1=line)
    raw = read(scan)
    assert len(raw) == 12
    assert np.flatnonzero(raw.acs.kspace().mask[0, :, 0]).tolist() == list(range(8, 16))


def test_samples_are_whitened_like_the_maps_unless_asked_as_stored():
    rng, mixing = np.random.default_rng(0), np.array([[1, 0.5j, 0], [0, 3, 1], [0.2, 0, 0.4]])
    scan, lines = RawScan(SHAPE, step_1=24), mixing @ cartesian_lines(SHAPE, 3)
    for _ in range(8):
        scan.add(0.001 * mixing @ phantoms.complex_noise(rng, 3, 256), flags=[19])
    for line, data in enumerate(lines):
        scan.add(data, step_1=line)
    coils = inverse(read(scan).kspace().data)
    maps = mrdnode.run(io.BytesIO(scan.stream()), [{"include": "prepare-cartesian"}, "frames", "coil_maps"])[0].maps
    assert phantoms.error(maps * (maps.conj() * coils).sum(axis=0), coils) < 0.05
    assert phantoms.error(read(scan).data, lines) > 10
    assert phantoms.error(read(scan, stored=True).data, lines) < 1e-6
    assert phantoms.error(read(scan, settings={"prewhiten.enabled": False}).data, lines) < 1e-6


def test_an_image_of_ones_own_is_placed_like_the_chains():
    scan = RawScan(SHAPE, step_1=24)
    for line, data in enumerate(cartesian_lines(SHAPE)):
        scan.add(data, step_1=line, position=(3, 4, 5), read_dir=(0, 1, 0), phase_dir=(0, 0, 1), slice_dir=(1, 0, 0))
    raw, stock = read(scan), scan.reconstruct()
    own = raw.result(abs(inverse(raw.kspace())[0, 0]).astype(float))
    assert bytes(own[0].getHead())[:-4] == bytes(stock[0].getHead())[:-4]  # all but the length of the attributes
    assert phantoms.error(pixels(own), pixels(stock)) < 1e-5
    with pytest.raises(ValueError, match=r"\[z=1, y=24, x=32\], not \[1, 32, 24\]"):
        raw.result(np.zeros((1, 32, 24)))


def test_what_cannot_be_read_is_named():
    noise = RawScan(SHAPE)
    noise.add_noise(np.random.default_rng(0), 1, 2)
    with pytest.raises(mrdnode.DataError, match="no imaging readouts"):
        read(noise)
    with pytest.raises(TypeError, match="did you mean 'trajectory'"):
        read(noise, trajectroy="golden-angle")
    two = cartesian_scan()
    two.header.encoding *= 2
    for line, data in enumerate(cartesian_lines(SHAPE, 3)):
        two.add(data, step_1=line, encoding_space_ref=1)
    with pytest.raises(mrdnode.DataError, match="only='encoding=0'"):
        read(two)
    assert read(two, only="encoding=1").data.shape == (24, 3, 32)


def test_it_prints_in_a_line():
    raw = read(cartesian_scan())
    assert "data[readout=24, coil=2, sample=32]" in repr(raw)
    assert len(repr(raw)) < 120
    assert raw[3].data.shape == (1, 2, 32)
    assert repr(raw.kspace()) == "<KSpaceArray: data[coil=2, kz=1, ky=24, kx=32], mask 100% acquired>"
