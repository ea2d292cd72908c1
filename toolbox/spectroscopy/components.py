"""What a first estimate of the signals `[echo, z, y, x]` tells of their field map and their temporal subspace."""

import numpy as np
import scipy.linalg

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.spectroscopy.lineshapes import USUAL_RATE_HZ, demodulated, field_map, lines, smoothed
from mrdnode.toolbox.spectroscopy.survey import Survey

_FIELD_REACH_HZ = 40  # A shimmed head at 3 T stays well within it.
_PRINCIPAL = 6  # Water, fat and the mean spectrum of the tissue, each with one way in which it varies.
_LINES = 6  # NAA, Cr and Cho, and three more that stand out.
_MOST_CARRIERS = 44  # The fit's cost goes with their square.
_LEFT_OUT = 1e-3  # of the weight of the components, which the carriers need not span
_RATES_HZ = (10, 30, 90)  # from metabolites to fat and macromolecules


def principal(signals: Array) -> tuple[Array, Array]:
    """The powers `[component]` and orthonormal time courses `[echo, component]` of the strongest components."""
    flat = signals.reshape(len(signals), -1) / (np.abs(signals[0]).max() or 1)
    strongest = (len(flat) - _PRINCIPAL, len(flat) - 1)
    powers, courses = scipy.linalg.eigh(flat @ flat.conj().T, subset_by_index=strongest)
    return np.maximum(powers[::-1], 0), courses[:, ::-1]


def field_and_basis(signals: Array, times_s: Array) -> tuple[Array, Array, Array]:
    """Each voxel's offset in Hz; and, with that taken out, an orthonormal basis `[echo, component]` and its powers.

    The basis has the principal components, and each narrow line by itself, with its derivative for an error in
    frequency or width. A small lesion has too little power for a principal component, and would else be lost.
    """
    aligned = smoothed(signals, 0.7)
    for _ in range(2):  # The strongest component, usually water, is the template; the first offsets sharpen it.
        field_hz = field_map(signals, times_s, principal(aligned)[1][:, :1], _FIELD_REACH_HZ, _FIELD_REACH_HZ)
        aligned = smoothed(demodulated(signals, times_s, field_hz), 0.7)
    narrow = lines(times_s, Survey(aligned, times_s).lines_hz[:_LINES], USUAL_RATE_HZ)
    basis = np.linalg.qr(np.hstack([principal(aligned)[1], narrow, narrow * times_s[:, None]]))[0].astype(np.complex64)
    powers = np.abs(basis.conj().T @ aligned.reshape(len(basis), -1) / (np.abs(aligned[0]).max() or 1)) ** 2
    return field_hz, basis, powers.sum(axis=1)


def carriers(basis: Array, powers: Array, turns: Array, weights: Array) -> Array:
    """Orthonormal time courses `[echo, carrier]` that span `basis` under each voxel's `turns[voxel, echo]`.

    Voxels count by `weights`, and components by their amplitude: by their power, water would crowd out the rest.
    """
    covariance = ((basis * np.sqrt(powers)) @ basis.conj().T) * ((turns.T * weights) @ turns.conj())
    strengths, courses = np.linalg.eigh(covariance)
    count = int(np.clip(np.sum(np.cumsum(strengths) > _LEFT_OUT * strengths.sum()), 1, _MOST_CARRIERS))
    return np.asarray(courses[:, : -count - 1 : -1], np.complex64)


def delayed(courses: Array, times_s: Array, delays_s: Array, examples: Array) -> Array:
    """`courses[echo, course]` at `times_s + delay`, as `[course, echo, delay]`.

    Each is written as a sum of decaying lines, preferably those that `examples[echo, any]` hold. Unlike a sinc, that
    carries on before the first echo, and is right for fat at the edge of the spectral width.
    """
    if not delays_s.any():
        return np.broadcast_to(courses.T[..., None], (*courses.T.shape, len(delays_s)))
    frequencies_hz = np.fft.fftfreq(2 * len(times_s), np.median(np.diff(np.unique(times_s))))
    poles = np.tile(frequencies_hz, len(_RATES_HZ)), np.repeat(_RATES_HZ, len(frequencies_hz))
    atoms = lines(times_s - times_s[0], *poles)
    atoms /= np.linalg.norm(atoms, axis=0)
    prior = np.sum(np.abs(atoms.conj().T @ examples) ** 2, axis=1)
    prior = (prior / (prior.max() or 1)) ** 2 + 1e-6
    gram = (atoms * prior) @ atoms.conj().T
    mixtures = prior[:, None] * (atoms.conj().T @ np.linalg.solve(gram + 1e-8 * np.eye(len(gram)), courses))
    atoms, mixtures = atoms.astype(np.complex64), mixtures.astype(np.complex64)
    changes = lines(delays_s, *poles).astype(np.complex64) - 1
    return np.stack([(courses + atoms @ (change[:, None] * mixtures)).T for change in changes], axis=2)
