import io
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdnode.core import Acquisitions, DataError, Image, Text, Waveform
from mrdnode.core.standard import IMAGE_HEADER, PIXEL_TYPES
from mrdnode.formats.mrd import wire
from support.phantoms import complex_noise
from support.scans import RawScan, ismrmrd

# The ismrmrd package takes the standard's 32-bit signed integers for 64-bit ones.
TYPES = [dtype for dtype in PIXEL_TYPES.values() if dtype != np.int32]


def decode(raw, piece=2**20):
    stream = io.BytesIO(raw)
    return list(wire.Decoder(lambda buffer: stream.readinto(buffer[:piece]), "it"))


def mixed_scan(layouts=((2, 5, 0), (2, 5, 0), (1, 3, 2))):
    rng, scan = np.random.default_rng(0), RawScan((4, 4))
    for number, (coils, samples, columns) in enumerate(layouts):
        trajectory = rng.random((samples, columns)) if columns else None
        scan.add(complex_noise(rng, coils, samples), trajectory, step_1=number, acquisition_time_stamp=2**31 + number)
        if number % 3 == 1:
            scan.add_waveform(rng.integers(0, 2**32, (coils, samples)), 2, number, 2500)
    return scan


@given(st.lists(st.tuples(st.integers(1, 2), st.integers(1, 3), st.integers(0, 3)), max_size=8), st.integers(1, 900))
def test_the_ismrmrd_packages_bytes_decode_and_encode_to_themselves_in_any_pieces(layouts, piece):
    scan = mixed_scan(layouts)
    messages = decode(scan.stream(), piece)
    arrays = [rows for item in messages[1:] for rows in ([item.data] if isinstance(item, Waveform) else item.data)]
    assert all(np.array_equal(ours, theirs.data) for ours, theirs in zip(arrays, scan.items, strict=True))
    assert b"".join(map(wire.encode, messages)) + wire.CLOSE == scan.stream()


@given(st.sampled_from(TYPES), st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1))
def test_the_ismrmrd_package_reads_our_images(dtype, comment):
    pixels = np.arange(2 * 3 * 4 * 5).reshape(2, 3, 4, 5).astype(dtype)
    raw = wire.encode(Image(pixels, np.zeros((), IMAGE_HEADER), {"Comment": comment, "List": [1, 2.5]}))
    theirs, (ours,) = ismrmrd.Image.from_bytes(raw[2:]), decode(raw + wire.CLOSE)
    for image in (theirs, ours):
        assert np.array_equal(image.data, pixels)
        assert image.data.dtype == dtype
        assert dict(image.meta) == {"Comment": comment, "List": ["1", "2.5"]}


def test_a_stream_cut_at_any_byte_is_refused():
    raw = mixed_scan().stream()
    for length in range(len(raw)):
        with pytest.raises(DataError, match="cut short"):
            decode(raw[:length])


@given(st.data())
def test_a_damaged_stream_decodes_or_says_where_it_is_wrong(data):
    raw = bytearray(mixed_scan().stream())
    for _ in range(4):
        raw[data.draw(st.integers(0, len(raw) - 1))] = data.draw(st.integers(0, 255))
    try:
        fine = all(isinstance(item, Acquisitions | Waveform | wire.HeaderXml | Text) for item in decode(bytes(raw)))
    except DataError as error:
        fine = "at byte" in str(error)
    assert fine


def test_a_huge_length_is_refused_before_it_is_read():
    with pytest.raises(DataError, match="4294967295 bytes; the limit"):
        decode(struct.pack("<HI", 3, 2**32 - 1))


@pytest.mark.parametrize("name", ["gadgetron-client-config-file.bin", "fire-client.bin"])
def test_real_clients_bytes_hold_the_samples_of_their_file(data, name):
    blocks = [item for item in decode((data / "wire" / name).read_bytes()) if isinstance(item, Acquisitions)]
    with ismrmrd.Dataset(str(data / "wire" / "shepp-logan-32.h5"), mode="r") as file:
        assert np.array_equal(Acquisitions.join(blocks).data, [file.read_acquisition(n).data for n in range(33)])
