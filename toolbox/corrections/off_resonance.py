"""The phase that spins gain off resonance while they are read, as an operator."""

import math

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Nufft, Operator

MOST_CYCLES = 48  # between the highest and the lowest frequency, during a readout. Each costs a transform.
_TOLERANCE = 1e-3  # as that of the NUFFT
_NODES_PER_CYCLE, _LEAST_NODES = 4, 16


class OffResonance(Operator):
    """`data = Σ image · exp(-2πi k·r) · exp(+2πi f t) / √pixels`, to use in place of `nufft`.

    `field_hz[z, y, x]` is f, and `times_s[readout, sample]` is t, counted from when the image has its phase. An axis of
    size 1 in the times is broadcast. The second factor is split into a few products of a function of time and one of
    place, by a singular value decomposition. Fessler et al., IEEE TSP 53:3393 (2005).
    """

    def __init__(self, nufft: Nufft, field_hz: Array, times_s: Array) -> None:
        field_hz, times_s = np.asarray(field_hz), np.asarray(times_s)
        if field_hz.shape != nufft.shape or np.iscomplexobj(field_hz) or not np.isfinite(field_hz).all():
            raise ValueError(
                f"expected finite, real frequencies of {nufft.shape}, not {field_hz.dtype} {field_hz.shape}"
            )
        sizes = nufft.trajectory.shape[:2]
        if times_s.ndim != 2 or any(given not in (1, size) for given, size in zip(times_s.shape, sizes, strict=True)):
            raise ValueError(f"expected times [readout, sample] of {sizes}, not an array of shape {times_s.shape}")
        if not (cycles := float(np.ptp(field_hz) * np.ptp(times_s))) <= MOST_CYCLES:
            raise ValueError(f"the field spans {cycles:.3g} cycles in these times; are they in Hz and in seconds?")
        super().__init__(nufft.takes, nufft.gives)
        self._nufft = nufft
        self._terms = list(zip(*_separated(field_hz, times_s, cycles), strict=True))

    def forward(self, coil_images: Array) -> Array:
        return np.asarray(
            sum(in_time * self._nufft.forward(in_space * coil_images) for in_time, in_space in self._terms)
        )

    def adjoint(self, data: Array) -> Array:
        return np.asarray(
            sum(in_space.conj() * self._nufft.adjoint(in_time.conj() * data) for in_time, in_space in self._terms)
        )


def _separated(field_hz: Array, times_s: Array, cycles: float) -> tuple[Array, Array]:
    """`[term, readout, 1, sample]` and `[term, z, y, x]`, whose products sum to `exp(2πi f t)`."""
    count = _LEAST_NODES + math.ceil(_NODES_PER_CYCLE * cycles)
    # Chebyshev's nodes make the error as small at the ends of the ranges as in their middle.
    nodes = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    nodes_hz, nodes_s = (values.min() + np.ptp(values) * nodes for values in (field_hz, times_s))
    left, strengths, right = np.linalg.svd(np.exp(2j * np.pi * np.outer(nodes_s, nodes_hz)))
    kept = strengths > _TOLERANCE * count
    in_time = _at(times_s, nodes_hz, right[kept].conj().T / strengths[kept])
    return in_time[:, :, None], _at(field_hz, nodes_s, left[:, kept].conj())


def _at(values: Array, nodes: Array, mixture: Array) -> Array:
    """`Σ exp(2πi value · node) · mixture[node, term]`, as `[term, *values.shape]`."""
    distinct, places = np.unique(values, return_inverse=True)
    pieces = np.array_split(distinct, math.ceil(distinct.size / 2**14))
    table = np.concatenate([np.exp(2j * np.pi * np.outer(piece, nodes)) @ mixture for piece in pieces])
    return np.ascontiguousarray(table.T.astype(np.complex64)[:, places.reshape(values.shape)])
