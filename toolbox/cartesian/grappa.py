"""GRAPPA on a lattice of Cartesian lines, in 2D and 3D. k-space is `[coil, z, y, x]`, and masks of lines `[z, y]`."""

from collections.abc import Sequence

import numpy as np
import scipy

from mrdnode.toolbox import scratch
from mrdnode.toolbox.arrays import Array, centred_range, gram_matrix, resize_centred
from mrdnode.toolbox.cartesian import unmixing
from mrdnode.toolbox.cartesian.lattice import MOST_FACTORS, Lattice, TooFewLines, outline
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import combine, walsh
from mrdnode.toolbox.fourier import to_image
from mrdnode.toolbox.threads import for_each, in_parallel

_EQUATIONS_PER_UNKNOWN = 16  # More are slower, and come from where k-space is mostly noise.
_WEAK_PER_STRONG = 8
_COARSE_PX = 48  # Sensitivity maps and the g-factor are smooth, so a small matrix holds them.
_VALUES_AT_ONCE = 2**21  # of the sources: 16 MB
_FEWEST_FOR_PROFILES = 6  # lines with one kernel, to repay transforming it
_MOST_OFFSET = 32  # lines from a target to a source; six sources at the highest factor reach 24
_EDGE_RIDGE = 3e-3  # for kernels with sources on one side only, which extrapolate
_CHECKED_SAMPLES = 24  # across the centre of k-space, where the signal is well above the noise
_LEAST_PEAK_POWER = 300  # over the median sample's, for noise to add little to the misfit


class _Kernel:
    """The normal equations of one class of lines, from which the weights for any subset of the sources follow."""

    def __init__(self, offsets: Array, taps: Array, sources: Array, known: Array, ridge: float) -> None:
        self.offsets, self.taps = offsets, taps  # [source, (z, y)] and [tap], from the target
        # The equations come strongest first. Only those need double precision: the ridge hides the others' rounding.
        equations, strong, unknowns = np.hstack([sources, known]), len(sources) // _WEAK_PER_STRONG, sources.shape[1]
        products = gram_matrix(equations[:strong].astype(complex)) + gram_matrix(equations[strong:])
        products /= np.trace(products[:unknowns, :unknowns]).real / unknowns + 1e-30
        self._gram, self._right_side = np.hsplit(products[:unknowns], [unknowns])
        self._ridge = ridge
        self._known: dict[bytes, Array] = {}

    def weights(self, lines: Array, taps: Array) -> Array:
        """`[coil × source × tap, coil]` for the sources and taps that these masks choose."""
        chosen = np.tile(np.outer(lines, taps).ravel(), self._right_side.shape[1])
        if (key := chosen.tobytes()) not in self._known:
            # Sources on one side only extrapolate, which amplifies noise. With their ridge, single precision will do.
            ridge, precision = (self._ridge, "c16") if chosen.all() else (max(self._ridge, _EDGE_RIDGE), "c8")
            gram = self._gram[chosen][:, chosen].astype(precision, copy=False)
            gram[np.diag_indices_from(gram)] += ridge
            self._known[key] = _solved(gram, self._right_side[chosen].astype(precision)).astype(np.complex64)
        return self._known[key]


def _solved(gram: Array, right_side: Array) -> Array:
    try:
        factor = scipy.linalg.cho_factor(gram, check_finite=False)
    except np.linalg.LinAlgError:  # A ridge below the rounding leaves it indefinite.
        return np.asarray(np.linalg.solve(gram, right_side))
    return np.asarray(scipy.linalg.cho_solve(factor, right_side, check_finite=False))


class Grappa:
    """Each missing sample as a weighted sum of its acquired neighbours in all coils.

    The weights are `(SᴴS + λ)⁻¹ Sᴴt`, for sources `S` and targets `t` among the ACS `lines` of `reference`; `λ` is
    `ridge` times the mean diagonal. The kernel has `width` source lines along y and `samples` along x.
    Griswold et al., MRM 47:1202 (2002).
    """

    def __init__(
        self, reference: Array, lines: Array, lattice: Lattice, width: int, samples: int, ridge: float
    ) -> None:
        self.lattice, self._taps = lattice, centred_range(samples)
        self.reference, self.lines = reference, lines
        magnitudes = root_sum_of_squares(reference)
        peak = float(magnitudes.max()) or 1.0
        power = scipy.ndimage.uniform_filter((magnitudes / peak) ** 2, (3, lattice.along_y | 1, 3))
        numbers = range(1, lattice.factor)
        kernels = in_parallel(lambda number: self._fitted(number, power, peak, width, ridge), numbers)
        self._kernels = dict(zip(numbers, kernels, strict=True))

    def _fitted(self, number: int, power: Array, peak: float, width: int, ridge: float) -> _Kernel:
        reference, lines = self.reference, self.lines
        lattice, (coils, depth, height, columns) = self.lattice, reference.shape
        z, y = np.mgrid[-MOST_FACTORS[0] : MOST_FACTORS[0] + 1, -_MOST_OFFSET : _MOST_OFFSET + 1]
        own_z, own_y = divmod(number, lattice.along_y)
        on_lattice = (lattice.classes(z + own_z, y + own_y) == 0) & (np.abs(z) <= (lattice.along_z if depth > 1 else 0))
        for reach in range(width if depth == 1 else 2, 1, -1):
            offsets = np.column_stack([z[near := on_lattice & (np.abs(y) <= reach * lattice.along_y / 2)], y[near]])
            padded = np.pad(lines, ((z.max(),) * 2, (y.max(),) * 2))
            shifted = [np.roll(padded, -offset, (0, 1))[z.max() :, y.max() :][:depth, :height] for offset in offsets]
            targets = np.argwhere(lines & np.all(shifted, axis=0))
            unknowns = coils * len(offsets) * len(self._taps)
            if len(targets) * columns >= (3 if reach > 2 else 1) * unknowns:
                break
        else:
            raise TooFewLines
        # Noise in weak equations would shrink the weights and leave aliasing, so only the strongest are used.
        inner = np.arange(len(self._taps) // 2, columns - len(self._taps) // 2)
        strongest = np.argsort(-power[*targets.T][:, inner], axis=None)[: _EQUATIONS_PER_UNKNOWN * unknowns]
        (z, y), x = targets[strongest // len(inner)].T, inner[strongest % len(inner)]
        around = (
            (z[:, None] + offsets[:, 0])[..., None],
            (y[:, None] + offsets[:, 1])[..., None],
            x[:, None, None] + self._taps,
        )
        sources, known = reference[:, *around].swapaxes(0, 1).reshape(len(x), -1), reference[:, z, y, x].T
        return _Kernel(offsets, self._taps, sources / peak, known / peak, ridge)

    def __call__(self, kspace: Array, lines: Array, columns: slice, origin: tuple[int, int]) -> tuple[Array, Array]:
        """k-space with the missing lines filled in, and the lines that it then has. `origin` lies on the lattice.

        At the edges, weights for the sources that exist are used: zeros in place of the others would be amplified.
        """
        z, y = np.meshgrid(*map(np.arange, lines.shape), indexing="ij")
        classes = self.lattice.classes(z - origin[0], y - origin[1])
        near = (2 * self.lattice.along_z - 1, 2 * self.lattice.along_y - 1)
        missing = scipy.ndimage.maximum_filter(outline(lines), near, mode="constant") & ~lines
        filled, done, padded = scratch.copy(kspace), lines.copy(), np.pad(lines, _MOST_OFFSET)
        x, edge = np.arange(kspace.shape[3])[columns], len(self._taps) // 2
        runs = [
            (x[:edge], self._taps >= 0),
            (x[edge : len(x) - edge], np.ones(len(self._taps), bool)),
            (x[len(x) - edge :], self._taps <= 0),
        ]

        def fill(work: tuple[_Kernel, Array, Array]) -> None:
            kernel, present, targets = work
            offsets, (at_z, at_y) = kernel.offsets[present], targets.T
            for run, taps in runs if edge else runs[1:2]:
                weights = kernel.weights(present, taps)
                if taps.all() and len(targets) >= _FEWEST_FOR_PROFILES:
                    values = _by_profiles(kspace, targets[:, None] + offsets, weights, kernel.taps)
                    values = values[..., run[0] : run[-1] + 1]
                else:
                    values = _sources(kspace, targets, offsets, kernel.taps[taps], run) @ weights
                    values = values.T.reshape(len(kspace), len(targets), -1)
                filled[:, at_z, at_y, run[0] : run[-1] + 1] = values
            done[*targets.T] = True
            scratch.release()

        work = []
        for number, kernel in self._kernels.items():
            targets = np.argwhere(missing & (classes == number))
            patterns, which = np.unique(
                padded[*(targets[:, None] + kernel.offsets + _MOST_OFFSET).T].T, axis=0, return_inverse=True
            )
            step = max(_VALUES_AT_ONCE // (kspace[:, 0, 0].size * len(kernel.offsets)), _FEWEST_FOR_PROFILES)
            for pattern in np.flatnonzero(patterns.any(axis=1)):
                alike = targets[which.ravel() == pattern]
                work += [
                    (kernel, patterns[pattern], alike[start : start + step]) for start in range(0, len(alike), step)
                ]
        for_each(fill, work)
        return filled, done

    def misfit(self, filled: Array, acquired: Array, origin: tuple[int, int]) -> float:
        """The relative error with which the weights give the acquired lines back from synthesised ones.

        It is taken at the centre of k-space, where noise matters least, and is large if the reference lines saw other
        coils or another geometry than the image. Of a slice with nothing but noise it is zero.
        """
        magnitudes = root_sum_of_squares(filled)[acquired]
        if magnitudes.max() < _LEAST_PEAK_POWER**0.5 * np.median(magnitudes):
            return 0.0
        shape = [min(size, _CHECKED_SAMPLES) for size in filled.shape[1:]]
        start = [size // 2 - kept // 2 for size, kept in zip(acquired.shape, shape, strict=False)]
        filled, acquired = resize_centred(filled, shape), resize_centred(acquired, shape[:2])
        step = (0, 1) if self.lattice.along_y > 1 else (1, 0)
        beside = (origin[0] + step[0] - start[0], origin[1] + step[1] - start[1])
        z, y = np.indices(acquired.shape)
        sources = self.lattice.classes(z - beside[0], y - beside[1]) == 0
        again, done = self(filled * sources[..., None], sources, slice(None), beside)
        checked = acquired & done & ~sources
        return float(np.linalg.norm((again - filled)[:, checked]) / (np.linalg.norm(filled[:, checked]) or 1))

    def noise_gain(self, maps: Array, fractions: Sequence[float] = (1, 1, 1)) -> Array:
        """In an image combined by `maps`: the variance from filled k-space over that from acquired k-space.

        It is `g² · R`. `maps` cover `fractions` of the field of view. Breuer et al., MRM 62:739 (2009).
        """
        weights = maps.conj().astype(np.complex64)
        for kernel in self._kernels.values():
            whole = kernel.weights(np.ones(len(kernel.offsets), bool), np.ones(len(self._taps), bool))
            by_line = np.moveaxis(whole.reshape(len(maps), len(kernel.offsets), len(self._taps), len(maps)), 0, 2)
            weights += unmixing.unmixing_weights(unmixing.Kernel(kernel.offsets, by_line), maps, fractions)
        return np.asarray(root_sum_of_squares(weights) ** 2 / self.lattice.factor)


def _by_profiles(kspace: Array, sources: Array, weights: Array, taps: Array) -> Array:
    """`[coil, target, column]` from the lines `sources[target, source, (z, y)]`.

    Along the readout the kernel is a convolution, so after a transform its taps fold into one weight at each x.
    """
    coils, _, height, width = kspace.shape
    lines, which = np.unique(sources[..., 0] * height + sources[..., 1], return_inverse=True)
    profiles = np.ascontiguousarray(scipy.fft.fft(kspace[:, *np.divmod(lines, height)], overwrite_x=True).T)
    phases = np.exp(2j * np.pi * np.outer(np.arange(width), taps) / width).astype(np.complex64)
    by_tap = weights.reshape(coils, -1, len(taps), coils).transpose(2, 1, 0, 3).reshape(len(taps), -1)
    by_x = (phases @ by_tap).reshape(width, -1, coils)
    seen = np.take(profiles, which.ravel(), 1).reshape(width, len(sources), -1)
    return np.asarray(scipy.fft.ifft(seen @ by_x, axis=0, overwrite_x=True).T)


def _sources(kspace: Array, targets: Array, offsets: Array, taps: Array, columns: Array) -> Array:
    """`[target × column, coil × source × tap]`"""
    z, y = np.moveaxis(targets[:, None] + offsets, 2, 0)
    first, last = columns[0] + taps[0], columns[-1] + taps[-1]
    return np.asarray(
        kspace[:, z, y, first : last + 1][..., columns[:, None] + taps - first].transpose(1, 3, 0, 2, 4)
    ).reshape(len(targets) * len(columns), -1)


def coarse_maps(reference: Array, lines: Array, noise_variance: float) -> Array:
    """Sensitivity maps on a small matrix, from the unbroken run of ACS lines through the centre.

    Where there is only noise they are flat: maps fitted to it would pick it up and overstate it.
    """
    window: Array = np.ones(1, np.float32)
    centre = tuple(size // 2 for size in lines.shape)
    for run in (lines[:, centre[1]], lines[centre[0]], np.ones(reference.shape[3], bool)):
        offsets = np.abs(centred_range(len(run)))
        reach = min(offsets[~run].min(initial=len(run)), _COARSE_PX // 3) + 1
        window = np.multiply.outer(window, np.cos(np.pi / 2 * np.minimum(offsets / reach, 1), dtype=np.float32) ** 2)
    coarse: Sequence[int] = [
        min(size, 2 * _COARSE_PX if len(lines) == 1 else _COARSE_PX) for size in reference.shape[1:]
    ]
    images = to_image(resize_centred(reference, coarse) * resize_centred(window[0], coarse), (1, 2, 3))
    noise, coils = noise_variance * np.sum(window**2) / np.prod(coarse), len(images)
    maps = walsh(images, 3)
    empty = np.sum(np.abs(images) ** 2, axis=0) < noise * (coils + 4 * coils**0.5 + 2)
    return np.where(empty, np.complex64(coils**-0.5), maps * np.exp(1j * np.angle(combine(images, maps))))
