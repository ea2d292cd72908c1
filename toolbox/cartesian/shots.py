"""Whether the interleaved shots of a Cartesian image agree with each other."""

import numpy as np

from mrdnode.toolbox.arrays import Array

_MOST_COILS = 6  # More only slow the fit.
_EQUATIONS_PER_WEIGHT = 6
_HARMLESS = 0.02  # of the power; the decay along an echo train leaves less than this unexplained


def mismatch(lines: Array, period: int) -> float:
    """How much better evenly spaced `lines[line, coil, sample]` are predicted shot by shot than all together.

    One object seen through fixed coils obeys one linear relation between a sample and its neighbours throughout
    k-space (Lustig and Pauly, 2010). If every `period`-th line belongs to a shot with a phase of its own, each shot
    has its own relation. The result is the ratio of the residual variances: about 1 if the shots agree, and exactly 1
    if there are too few samples to tell.
    """
    if min(len(lines), lines.shape[2]) < 3:
        return 1.0
    coils = np.linalg.eigh(np.einsum("lcs,lds->cd", lines, lines.conj(), dtype=complex))[1][:, -_MOST_COILS:]
    windows = np.lib.stride_tricks.sliding_window_view(coils.conj().T @ lines, (3, 3), axis=(0, 2))
    windows = np.moveaxis(windows, 1, 2)  # [line, sample, coil, 3 lines, 3 samples]
    norms = np.sqrt(np.sum(np.abs(windows) ** 2, axis=(2, 3, 4)))
    # On one scale, or the few samples at the centre of k-space would be all that is fitted.
    windows = windows / np.maximum(norms, 1e-30)[..., None, None, None]
    sources, targets = windows[..., ::2, :].reshape(*norms.shape, -1), windows[..., 1, 1]
    count = _EQUATIONS_PER_WEIGHT * sources.shape[2]
    if len(sources) // period * sources.shape[1] < count:
        return 1.0
    shots = []
    for shot in range(period):  # The strongest samples stand clear of the noise.
        rows, columns = np.unravel_index(np.argsort(norms[shot::period], axis=None)[-count:], norms[shot::period].shape)
        shots.append((sources[shot::period][rows, columns], targets[shot::period][rows, columns]))
    together = _unexplained(*(np.concatenate(each) for each in zip(*shots, strict=True)))
    return float((together + _HARMLESS) / (np.mean([_unexplained(*shot) for shot in shots]) + _HARMLESS))


def _unexplained(sources: Array, targets: Array) -> float:
    """The share of the targets' power that a least-squares fit leaves, allowing for its degrees of freedom."""
    residual = targets - sources @ np.linalg.lstsq(sources, targets, rcond=1e-4)[0]
    share = np.sum(np.abs(residual) ** 2) / (np.sum(np.abs(targets) ** 2) or 1)
    return float(share * len(sources) / (len(sources) - sources.shape[1]))
