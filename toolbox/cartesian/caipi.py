"""Measures the CAIPI shifts of a multiband scan. k-space is `[coil, y, x]`, and masks of lines are `[y]`.

Writers differ in the unit and the sign of the shift, and in the band that stays in place, so the data decide.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from mrdnode.toolbox.arrays import Array, centred_range, resize_centred
from mrdnode.toolbox.cartesian.lattice import TooFewLines
from mrdnode.toolbox.cartesian.slice_grappa import neighbours, present
from mrdnode.toolbox.fourier import to_image

_TAPS = 5  # along each axis, of the kernel that stands for a smooth change of phase and contrast
_LINES, _COLUMNS = 24, 24  # at the centre of k-space
_LEAST_LINES = 4
_MOST_PERIOD = 8  # acquired lines, after which the blips rewind
_CLEARLY_BETTER = 0.8  # of the unexplained power: what a less likely reading must reach
_CLEARLY_GHOSTED = 0.5  # The same for a free phase by line, which can also follow a change of contrast a little.


class Shifts(NamedTuple):
    step: float  # from one band to the next, as a fraction of the field of view
    ramps: Array  # [band, y], the phase factors that shift each band
    common: Array  # [y], a further factor on all bands
    unexplained: float  # the share of the collapsed signal that the references, so shifted, do not account for


def likely_steps(declared: Sequence[float], bands: int, line_step: int) -> list[float]:
    """The `declared` ones first, and then the usual fractions; of the whole field of view or of the reduced one."""
    usual = [1 / parts for parts in range(2, max(bands, 6) + 1)]
    steps = [sign * size / each for size in (*declared, 0, *usual) for each in (1, line_step) for sign in (1, -1)]
    return list({round(step, 6): step for step in steps}.values())


def measure_shifts(
    collapsed: Array, lines: Array, references: Array, reference_lines: Array, line_step: int, steps: Sequence[float]
) -> Shifts:
    """Of `steps`, the first under which `references[band, coil, y, x]` add up to `collapsed` as well as under any.

    Blips along z also give all bands a phase that repeats every few lines, if the group is off the isocentre and
    the scanner does not take it out. That is measured too.
    """
    fit = _Fit(collapsed, lines, references, reference_lines, line_step)
    ky, bands = centred_range(len(lines)), np.arange(len(references))
    plain, ghosted = list[Shifts](), list[Shifts]()
    for step in steps:
        relative = np.exp(2j * np.pi * step * np.outer(bands, ky))
        explained = fit.explained(relative[:, fit.targets])
        found = []
        for origin in np.arange(0, len(bands) - 0.75, 0.5):  # the band that stays in place, or halfway between two
            common = np.exp(-2j * np.pi * step * origin * ky)
            left = _unexplained(explained, common[fit.targets])
            found.append(Shifts(step, relative * common, np.ones(len(ky)), left))
        plain += found
        best = min(found, key=lambda each: each.unexplained)
        ghosted += _with_sawtooth(best, explained, fit.targets, line_step)
    best, other = _first_of_best(plain), _first_of_best(ghosted or plain)
    return other if other.unexplained**2 < _CLEARLY_GHOSTED * best.unexplained**2 else best


def _first_of_best(found: Sequence[Shifts]) -> Shifts:
    least = min(each.unexplained for each in found)
    return next(each for each in found if _CLEARLY_BETTER * each.unexplained**2 <= least**2)


def _unexplained(explained: Array, common: Array) -> float:
    return float(np.sqrt(max(1 - (common @ explained @ common.conj()).real, 1e-5)))


def _with_sawtooth(shifts: Shifts, explained: Array, targets: Array, line_step: int) -> Iterator[Shifts]:
    turns = shifts.step * line_step * np.arange(1, _MOST_PERIOD + 1)
    period = int(np.argmax(np.abs(turns - np.round(turns)) < 1e-3)) + 1
    if not 1 < period <= len(targets) // 2:
        return
    classes = np.arange(shifts.ramps.shape[1]) // line_step % period
    members = (classes[targets] == np.arange(period)[:, None]) * shifts.ramps[0, targets]
    strongest = np.linalg.eigh(members @ explained @ members.conj().T)[1][:, -1]
    common = np.exp(-1j * np.angle(strongest / (strongest[0] or 1)))[classes]
    yield shifts._replace(common=common, unexplained=_unexplained(explained, (common * shifts.ramps[0])[targets]))


class _Fit:
    """The collapsed lines as a sum of the references, each under a smooth factor of its own: least squares, by line."""

    def __init__(self, collapsed: Array, lines: Array, references: Array, measured: Array, line_step: int) -> None:
        for offsets in (centred_range(_TAPS), centred_range(3), line_step * centred_range(3)):
            usable = np.flatnonzero(lines & present(measured, offsets).all(axis=1))
            if len(usable) >= _LEAST_LINES:
                break
        else:
            raise TooFewLines
        self.targets = usable[np.argsort(np.abs(usable - len(lines) // 2))[:_LINES]]
        width = [min(_COLUMNS, collapsed.shape[2])]
        collapsed, references = (resize_centred(each, width).astype(complex) for each in (collapsed, references))
        # [line, x × coil, band × offset × tap], and the same rows of the collapsed scan
        sources = np.stack([neighbours(each, self.targets, offsets, _TAPS) for each in references])
        sources = sources.transpose(1, 2, 4, 0, 3, 5).reshape(len(self.targets), collapsed[:, 0].size, -1)
        known = collapsed[:, self.targets].transpose(1, 2, 0).reshape(len(self.targets), -1, 1)
        # The lines count more alike than their signal would have it, since one line alone shows no shift.
        scales = 1 / np.sqrt(np.linalg.norm(known, axis=1, keepdims=True) + 1e-30)
        sources, known = sources * scales, known * scales
        adjoint = sources.conj().swapaxes(1, 2)
        self._grams = adjoint @ sources
        self._right_sides = (adjoint @ known)[..., 0] / (np.linalg.norm(known) or 1)

    def explained(self, ramps: Array) -> Array:
        """`Q[line, line]`: under `ramps[band, line]`, times `c[line]`, the fit explains `c Q c*` of the power."""
        factors = np.repeat(ramps.T, self._grams.shape[1] // len(ramps), axis=1)
        gram = np.einsum("li,lij,lj->ij", factors.conj(), self._grams, factors)
        gram[np.diag_indices_from(gram)] += 1e-7 * np.trace(gram).real / len(gram) + 1e-300
        right_sides = (factors.conj() * self._right_sides).T
        return np.asarray(right_sides.conj().T @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), right_sides))


def lie_apart(references: Array) -> bool:
    """Whether the outlines of `references[band, coil, y, x]` lie so far apart along y that they look shifted."""
    profiles = np.linalg.norm(to_image(references, (2, 3)), axis=1).sum(axis=2)
    centres = profiles @ np.exp(2j * np.pi * centred_range(profiles.shape[1]) / profiles.shape[1])
    centres = centres[np.abs(centres) > 0.2 * np.abs(centres).max()]  # An empty slice has no centre.
    return bool((np.abs(np.angle(np.outer(centres, centres.conj()))) > 2 * np.pi / 5).any())
