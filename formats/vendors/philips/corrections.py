"""The vectors by which a Philips list asks to multiply each line's profile: FRX for the receiver, PHX for EPI."""

import numpy as np
import scipy.fft

from mrdnode.core.standard import Array

_IDENTIFIED_BY = {
    b"FRX": ["mix", "echo", "loca", "sign", "chan"],
    b"PHX": ["mix", "echo", "loca", "sign", "chan", "rf", "grad"],
}
CORRECTION_TYPES = tuple(_IDENTIFIED_BY)


class Corrections:
    def __init__(self) -> None:
        self._vectors: dict[bytes, dict[tuple[int, ...], Array]] = {}

    def __bool__(self) -> bool:
        return bool(self._vectors)

    def has(self, kind: bytes) -> bool:
        return kind in self._vectors

    def add(self, record: Array, values: Array, x_range: tuple[int, int], length: int, samples: int) -> None:
        """`values` are for the pixels in `x_range`, of a forward transform of `length` points.

        They are resampled to the transform of a line as it was acquired, with its fewer `samples`.
        """
        (start, end), kind = x_range, bytes(record["type"])
        middle, way = (start + end) / 2, 1 if end >= start else -1
        from_middle = (np.fft.fftfreq(samples) * length - middle + length / 2) % length - length / 2
        pixels = way * (middle + from_middle - start)
        factors = np.interp(pixels, np.arange(len(values)), values).astype(np.complex64)
        self._vectors.setdefault(kind, {})[tuple(record[_IDENTIFIED_BY[kind]].item())] = factors

    def applied(self, data: Array, records: Array) -> Array:
        """To `data[readout, coil, sample]`, whose vectors are `records[readout, coil]`."""
        profiles = scipy.fft.fft(data, overwrite_x=True)
        for kind, known in self._vectors.items():
            keys = [tuple(key) for key in records.ravel()[_IDENTIFIED_BY[kind]].tolist()]
            factors = {key: _nearest(known, key) for key in set(keys)}
            profiles *= np.array([factors[key] for key in keys]).reshape(data.shape)
        return np.asarray(scipy.fft.ifft(profiles, overwrite_x=True))


def _nearest(known: dict[tuple[int, ...], Array], key: tuple[int, ...]) -> Array:
    """One vector may serve all channels, or all echoes of a train; but never the other sign."""
    if key in known:
        return known[key]
    sign = _IDENTIFIED_BY[b"FRX"].index("sign")
    return known[max(known, key=lambda other: (other[sign] == key[sign], *np.equal(other, key).tolist()))]
