"""`simplefft` and `invertcontrast`, by arithmetic that gave the pixels of a running FIRE (df45f51)."""

import io
import json

import numpy as np
import pytest

from mrdnode.node import reconstruct
from support.network import config, counted
from support.scans import RawScan, cartesian_lines, pixels, read_images

LINES = cartesian_lines((24, 32), 2, 2)  # [y, coil, x]


def slices(phases):
    scan = RawScan((24, 32), encoded=(24, 64), step_1=24, slice=3, phase=phases)
    for index, phase, line in np.ndindex(3, phases, 24):
        scan.add(LINES[line] * (1 + index) / (1 + 2 * phase), step_1=line, slice=index, phase=phase)
    return scan


def in_12_bits(lines):
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(lines, (0, 2)), axes=(0, 2)), (0, 2))
    picture = np.linalg.norm(coils, axis=1)[:, 16:48]
    return 4095 * picture / picture.max()


def test_simplefft_scales_each_slice_on_its_own():
    result = slices(1).reconstruct("simplefft")
    assert [(image.slice, image.data.dtype) for image in result] == [(index, np.int16) for index in range(3)]
    assert np.abs(pixels(result) - in_12_bits(LINES)).max() < 0.51
    assert result[0].meta["ImageProcessingHistory"] == ["FIRE", "PYTHON"]
    assert (int(result[0].meta["WindowCenter"]), int(result[0].meta["WindowWidth"])) == (2048, 4096)


@pytest.mark.parametrize("vendor", ["SIEMENS", "Acme"])
def test_invertcontrast_turns_any_scan_and_scales_a_cine_as_one(vendor):
    result, turned = slices(2).made_by(vendor).reconstruct("invertcontrast"), in_12_bits(LINES[::-1, :, ::-1])
    # FIRE turns before it crops, so its first column is from beyond the field of view.
    assert np.abs(pixels(result) - [4095 - turned, 4095 - turned / 3] * 3)[..., 1:].max() < 0.51
    assert result[0].meta["SequenceDescriptionAdditional"] == "FIRE"


@pytest.fixture
def given(data):
    """Three slices that peak at 1000, 500 and 20, and a phase image."""
    scan, path = RawScan((8, 8)), data / "images" / "three-slices-and-phase.h5"
    scan.items = [*read_images(path), *read_images(path, "image_1")]
    return scan


def test_invertcontrast_scales_a_series_as_one_and_leaves_phases(given):
    result = given.reconstruct("invertcontrast")
    *magnitudes, phase = result
    for ours, theirs in zip(magnitudes, given.items, strict=False):
        assert np.array_equal(ours.data, 4095 - np.around(theirs.data * (4095 / 1000)))
        assert ours.meta["ImageProcessingHistory"] == ["PYTHON", "INVERT"]
    assert np.array_equal(phase.data, given.items[3].data)
    fields = ("image_type", "image_index", "image_series_index", "slice", "data_type")
    for ours, theirs in zip(result, given.items, strict=True):
        assert [getattr(ours, name) for name in fields] == [getattr(theirs, name) for name in fields]


def test_invertcontrasts_own_parameters(given):
    text = json.dumps({"parameters": {"sendOriginal": "True", "options": "roi"}})
    opening = config("invertcontrast") + counted(3, given.xml) + counted(5, text)
    result = reconstruct(io.BytesIO(opening + given.stream()[6 + len(given.xml) :]))
    assert np.array_equal(pixels(result, 99), [image.data[0, 0] for image in given.items[:3]])
    assert result.warnings == ["FIRE's option roi is not honoured; the images are as without it"]
