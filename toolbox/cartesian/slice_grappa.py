"""Separates the slices of a multiband scan. k-space is `[coil, y, x]`, and masks of lines are `[y]`."""

import numpy as np
import scipy

from mrdnode.toolbox.arrays import Array, gram_matrix, resize_centred
from mrdnode.toolbox.cartesian.lattice import TooFewLines

_TAPS = 5  # source samples along x
_FITTED_SAMPLES = 64  # across the centre; further out the reference is mostly noise
_CHECKED_SAMPLES = 16
_EDGE_RIDGE = 1e-3  # for lines with sources on one side only, which extrapolate


class SliceGrappa:
    """Each sample of each slice as a weighted sum of its neighbours in all coils of the collapsed k-space.

    `references[band, coil, y, x]` are the slices alone, with their CAIPI shifts, on `lines`. The collapsed scan has
    every `step`-th line. The weights of band b minimise `Σ_s ‖S_s w - δ_sb t_b‖² + λ ‖w‖²` over the sources `S_s` of
    each slice, so they pass their own slice and block each other one, whatever its contrast. This is split
    slice-GRAPPA, or leakage blocking: Cauley et al., MRM 72:93 (2014).
    """

    def __init__(self, references: Array, lines: Array, step: int, ridge: float) -> None:
        self._bands, self._coils = references.shape[:2]
        self._ridge = ridge
        block = [min(references.shape[2], _FITTED_SAMPLES), min(references.shape[3], _FITTED_SAMPLES)]
        references = resize_centred(references, block) / (np.abs(references).max() or 1)
        self._offsets, targets = self._neighbourhood(resize_centred(lines, block[:1]), step, block[1])
        inner = slice(_TAPS // 2, -(_TAPS // 2))
        unknowns = len(self._offsets) * self._coils * _TAPS
        self._gram, right_sides = np.zeros((unknowns, unknowns), complex), []
        for reference in references:
            sources = neighbours(reference, targets, self._offsets, _TAPS)[:, inner].reshape(-1, unknowns)
            known = np.moveaxis(reference[:, targets, inner], 0, 2).reshape(-1, self._coils)
            products = gram_matrix(np.hstack([sources, known]).astype(complex))
            self._gram += products[:unknowns, :unknowns]
            right_sides.append(products[:unknowns, unknowns:])
        self._right_side = np.hstack(right_sides)
        self._known: dict[bytes, Array] = {}
        self.error = self._error_on(references, targets)

    def _neighbourhood(self, lines: Array, step: int, columns: int) -> tuple[Array, Array]:
        """The source lines from a target, as many as the reference can fit; and the lines that have them all."""
        for reach, surplus in ((3, 3), (2, 2), (1, 1)):
            offsets = step * np.arange(-reach, reach + 1)
            targets = np.flatnonzero(present(lines, offsets).all(axis=1))
            equations = self._bands * len(targets) * (columns - _TAPS + 1)
            if equations >= surplus * len(offsets) * self._coils * _TAPS * self._bands**0.5:
                return offsets, targets
        raise TooFewLines

    def _weights(self, sources: Array) -> Array:
        """`[source line × coil × tap, band × coil]`, for the source lines that this mask chooses."""
        if (key := sources.tobytes()) not in self._known:
            chosen = np.repeat(sources, self._coils * _TAPS)
            gram = self._gram[chosen][:, chosen]
            ridge = self._ridge if sources.all() else max(self._ridge, _EDGE_RIDGE)
            gram[np.diag_indices_from(gram)] += ridge * np.trace(gram).real / len(gram) + 1e-30
            solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), self._right_side[chosen])
            self._known[key] = solved.astype(np.complex64)
        return self._known[key]

    def __call__(self, collapsed: Array, lines: Array) -> Array:
        """`[band, coil, y, x]` on the same `lines`, and still shifted."""
        separate = np.zeros((self._bands, *collapsed.shape), np.complex64)
        acquired = np.flatnonzero(lines)
        patterns, which = np.unique(present(lines, self._offsets)[acquired], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            targets, weights = acquired[which.ravel() == number], self._weights(pattern)
            values = neighbours(collapsed, targets, self._offsets[pattern], _TAPS).reshape(-1, len(weights)) @ weights
            separate[:, :, targets] = values.reshape(len(targets), -1, self._bands, self._coils).transpose(2, 3, 0, 1)
        return separate

    def _error_on(self, references: Array, targets: Array) -> float:
        """The relative error with which the sum of the references comes apart, at the centre of k-space."""
        central = targets[np.argsort(np.abs(targets - references.shape[2] // 2))[:_CHECKED_SAMPLES]]
        weights = self._weights(np.ones(len(self._offsets), bool))
        found = neighbours(references.sum(axis=0), central, self._offsets, _TAPS).reshape(-1, len(weights)) @ weights
        wanted = references[:, :, central].transpose(2, 3, 0, 1)
        missed = np.moveaxis(found.reshape(wanted.shape) - wanted, 1, 3)
        width = [min(_CHECKED_SAMPLES, missed.shape[3])]
        return float(np.linalg.norm(resize_centred(missed, width)) / (np.linalg.norm(wanted) or 1))


def present(lines: Array, offsets: Array) -> Array:
    """`[y, offset]`: whether there is a line at that offset from y."""
    reach = int(np.abs(offsets).max())
    return np.asarray(np.pad(lines, reach)[np.arange(len(lines))[:, None] + offsets + reach])


def neighbours(kspace: Array, targets: Array, offsets: Array, taps: int) -> Array:
    """`[target line, x, source line, coil, tap]`, with zeros beyond the ends of the readout."""
    padded = np.pad(kspace[:, targets[:, None] + offsets], [(0, 0)] * 3 + [(taps // 2, taps // 2)])
    return np.lib.stride_tricks.sliding_window_view(padded, taps, axis=3).transpose(1, 3, 2, 0, 4)
