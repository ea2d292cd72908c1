"""The two ways in which Gadgetron's client compresses the samples of a readout."""

import struct

import numpy as np

from mrdnode.core.errors import extra
from mrdnode.core.standard import Array

_NHLBI_HEAD = struct.Struct("<QfB")


def from_nhlbi(blob: bytes, count: int) -> Array:
    """`count` floats, from scaled two's-complement integers that are packed lowest bit first."""
    declared, scale, width = _NHLBI_HEAD.unpack_from(blob.ljust(_NHLBI_HEAD.size, b"\0"))
    if declared != count or not 0 < width <= 32 or 8 * (len(blob) - _NHLBI_HEAD.size) < count * width or not scale > 0:
        raise ValueError(f"they are {declared} numbers of {width} bits in {len(blob)} bytes, where {count} are needed")
    padded = blob[_NHLBI_HEAD.size :] + bytes(8)
    words = np.ndarray(len(padded) - 7, "<i8", padded, strides=(1,))
    starts = np.arange(count) * width
    with np.errstate(over="ignore"):
        return np.asarray(((words[starts >> 3] << (64 - width - (starts & 7))) >> (64 - width)) / scale, np.float32)


def from_zfp(blob: bytes, count: int) -> Array:
    zfpy = extra("zfpy", "zfp")
    # ZFP reads on without regard to the end of its input, so that is made as long as any could be.
    padded = blob + bytes(64 + 32 * count)
    header = zfpy.header(padded)
    sizes = [max(header[name], 1) for name in ("nx", "ny", "nz", "nw")]
    if np.prod(sizes, dtype=object) != count or sizes[0] < 4 or max(sizes[2:]) > 1:
        raise ValueError(f"they are {sizes[0]} × {sizes[1]} numbers, where {count} are needed")
    return np.asarray(zfpy.decompress_numpy(padded), np.float32).ravel()
