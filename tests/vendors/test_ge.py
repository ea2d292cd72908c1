import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrdnode as api
from mrdnode.core.errors import DataError
from mrdnode.formats.images.series import patient_affine
from mrdnode.formats.sources import open_source
from support.commands import refusal
from support.vendor_files import correlation, main_images, strongest_outside

HEADER_BYTES, TABLE, ENTRY_BYTES = 213_684, 36_864, 72  # of the gradient-echo scan


@pytest.fixture(scope="module")
def gradient_echo(data):
    return (data / "vendors/ge/P20480.7").read_bytes()


@pytest.fixture(scope="module")
def its_images(data):
    return main_images(data / "vendors/ge/P20480.7")


def patched(original, *fields):
    edited = bytearray(original)
    for offset, kind, value in fields:
        struct.pack_into(f"<{kind}", edited, offset, value)
    return edited


def samples_of(original):
    """`[coil, slice, line, 2 * sample]`"""
    return np.frombuffer(original, "<i2", offset=HEADER_BYTES).reshape(8, 7, 129, 256)


@pytest.mark.parametrize(("name", "spacing_mm", "count"), [("P12800.7", 50, 3), ("P20480.7", 18, 7)])
def test_the_phantoms_are_whole_and_their_slices_in_order(data, name, spacing_mm, count):
    images = main_images(data / "vendors/ge" / name)
    steps_mm = np.diff([image.header["position"] for image in images], axis=0)
    assert np.linalg.norm(steps_mm, axis=1) == pytest.approx([spacing_mm] * (count - 1))
    assert max(strongest_outside(image.data[0, 0], 6) for image in images) < 0.05


def test_the_spheres_sections_grow_and_shrink_from_slice_to_slice(its_images):
    areas = [
        np.sum(image.data[0, 0, :, :200] > 0.3 * np.median(image.data[0, 0, 110:146, 100:140])) for image in its_images
    ]
    assert np.sign(np.diff(areas)).tolist() == [1, 1, 1, -1, -1, -1]


def test_both_scans_put_the_head_coils_elements_in_the_same_places(data):
    """The coronal scan's slice positions owe nothing to a sign of the transform, so they settle the axial scan's."""
    centres_mm = []
    for name in ("P12800.7", "P20480.7"):
        path = data / "vendors/ge" / name
        coils = api.run(path, [{"include": "prepare-cartesian"}, "frames", "fill_kspace", "fft"], until="fft")
        moments = 0
        for coil_images, image in zip(coils, main_images(path), strict=True):
            y, x = np.indices(image.data.shape[2:]).reshape(2, -1)
            places = patient_affine(image) @ [x, y, 0 * x, 1 + 0 * x]
            moments = moments + np.abs(coil_images.data.reshape(8, -1)) ** 2 @ places.T
        centres_mm.append(moments[:, :2] / moments[:, 3:])
    axial, coronal = centres_mm
    assert min(correlation(axial[:, axis], coronal[:, axis]) for axis in (0, 1)) > 0.9


def test_two_passes_of_32_bit_samples(gradient_echo, its_images, tmp_path):
    fields = [(140, "h", 2), (158, "h", 4)]
    passes = np.zeros((2, 8, 4, 129, 256), "<i4")
    for place in range(7):
        entry = TABLE + place * ENTRY_BYTES
        stored = struct.unpack_from("<h", gradient_echo, entry + 2)[0] - 1
        passes[place % 2, :, place // 2] = samples_of(gradient_echo)[:, stored]
        fields += [(entry, "h", place % 2), (entry + 2, "h", place // 2 + 1)]
    (tmp_path / "P.7").write_bytes(patched(gradient_echo[:HEADER_BYTES], *fields) + passes.tobytes())
    assert np.array_equal([image.data for image in main_images(tmp_path / "P.7")], [each.data for each in its_images])


def test_a_partial_k_space_is_centred_on_its_echo(gradient_echo, its_images, tmp_path):
    header = patched(gradient_echo[:HEADER_BYTES], (132, "H", 0x818), (154, "h", 16), (156, "H", 96), (180, "h", 81))
    (tmp_path / "P.7").write_bytes(header + samples_of(gradient_echo)[:, :, :81, 64:].tobytes())
    assert correlation(main_images(tmp_path / "P.7")[3].data, its_images[3].data) > 0.99


@pytest.mark.parametrize(
    ("field", "named"),
    [
        ((132, "H", 0x48), "3D"),
        ((134, "H", 0x80), "spectroscopy"),
        ((1248, "i", 2), "ASSET"),
        ((199_812, "8s", b"epiRT"), "echo-planar scan (epiRT)"),
        ((199_812, "8s", b"toppe"), "sequence 'toppe'"),
        ((0, "f", 9), "revision 9"),
        ((140, "h", 2), "one of the 2 passes"),
        ((146, "h", 2), "cut short"),
    ],
)
def test_other_scans_are_refused_by_name(gradient_echo, tmp_path, field, named):
    (tmp_path / "scan").write_bytes(patched(gradient_echo, field))
    assert named in refusal("info", tmp_path / "scan")


@given(
    offset=st.sampled_from([0, 4, 16, 40, *range(124, 184, 2), 264, 266, 804, 1382]), value=st.integers(0, 2**16 - 1)
)
def test_a_damaged_header_is_read_or_gives_a_cause(gradient_echo, tmp_path, offset, value):
    (tmp_path / "P.7").write_bytes(patched(gradient_echo, (offset, "H", value), (offset + 2, "H", value % 3)))
    try:
        with open_source(tmp_path / "P.7") as source:
            outcome = source.header()[0].acquisitionSystemInformation.systemVendor
    except DataError as error:
        outcome = str(error)
    assert outcome == "GE" or "P.7" in outcome
