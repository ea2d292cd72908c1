"""Fusion in k-space: the time course of each vessel voxel, fitted to the views' own readouts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.calibration import noise_variance
from mrdnode.toolbox.coils.channels import compression_matrix
from mrdnode.toolbox.coils.sensitivities import unit_length
from mrdnode.toolbox.fusion.projection import Projector
from mrdnode.toolbox.fusion.rays import Blur, Grid, Sparse, replication
from mrdnode.toolbox.fusion.registration import Movement
from mrdnode.toolbox.fusion.vessels import Vessels
from mrdnode.toolbox.operators import Diagonal, Operator, Subspace
from mrdnode.toolbox.solvers import conjugate_gradients
from mrdnode.toolbox.trajectories.views import Views

_MOST_COILS = 6  # the time goes with their number, and further virtual coils see little of the vessels
_ROUNDS = 3  # the weights and the movement settle in two
_LEAST_COMPONENT = 0.008  # of the first, in amplitude; weaker ones change no curve visibly
_STEP = 0.06  # the prior deviation between two bright neighbours, over a typical time course
_FIRST_STIFFNESS = 0.3  # over the data's hold on a voxel; so stiff that a misplaced vessel cannot be mimicked
_DAMPING = 1e-3  # of the stiffness; it only holds voxels that nothing else does
_TISSUE_CYCLES = 0.15  # per voxel; a blush of the tissue has most of its power below
_RINGS = 16  # of k-space: enough to follow the tissue's spectrum, with hundreds of samples in each
_PHASE_VOXELS = 5  # the field changes little over this distance


class Series(NamedTuple):
    """The raw data of one view."""

    grid: Grid
    readouts: Views
    frames: Array  # [readout], the frame that it measures


class TemporalSubspace(NamedTuple):
    basis: Array  # [component, frame], orthonormal
    deviations: Array  # [component], over that of the first


def temporal_subspace(time_courses: Array, most: int) -> TemporalSubspace:
    """The principal components of `time_courses[frame, pixel]`."""
    time_courses = time_courses / (np.abs(time_courses).max() or 1)
    powers, components = np.linalg.eigh((time_courses @ time_courses.T).astype(float) + 1e-12)
    deviations = np.sqrt(np.maximum(powers[::-1] / powers[-1], 0))[:most]
    count = int(np.sum(deviations >= _LEAST_COMPONENT))
    return TemporalSubspace(components.T[::-1][:count].astype(np.float32), deviations[:count].astype(np.float32))


def vessel_sensitivities(vessels: Vessels, coil_images: Array) -> Array:
    """`[voxel, coil]` of unit length, with the blood's phase, from the volume's `coil_images[coil, z, y, x]`."""
    mean, signals = vessels.local_mean(), coil_images.reshape(len(coil_images), -1)[:, vessels.cells].T
    return unit_length((mean @ (mean @ (mean @ signals))).T).T


class KSpaceFit:
    """Fits `frame[t] = V · Σₖ aₖ Bₖ(t)`, for the volume V, a temporal subspace B and real weights a of each voxel.

    It minimises `Σ_views ‖F P S frame − data‖²_W + μ Σₖ Σ_neighbours bᵢⱼ (aₖᵢ − aₖⱼ)² / sₖ²`. S are the
    `sensitivities[voxel, coil]`, P projects along the rays, and F samples k-space. The bonds b tie a vessel together,
    and s is a component's deviation. W is one over the residual's power in each ring of k-space, and is measured anew
    in each round. So the noise sets the balance, and the centre of k-space counts for little when tissue enhances.
    B is fitted anew as well, since it comes from the views' images and shares their errors.

    As in US 8,620,404 the views weight the volume; the subspace is that of Liang, ISBI 2007:988.
    """

    def __init__(
        self,
        vessels: Vessels,
        sensitivities: Array,
        series: Sequence[Series],
        subspace: TemporalSubspace,
        movement: Movement,
        blur_mm: float = 0,
    ) -> None:
        self.movement, self._vessels, self._subspace = movement, vessels, subspace
        self._brightness = vessels.brightness()
        signals = sensitivities * self._brightness[:, None]
        coils = compression_matrix(signals.T[None], min(signals.shape[1], _MOST_COILS))[0]
        self._scale = max(float(np.abs(each.readouts.data).max()) for each in series) or 1.0
        self._views = [_View(each, vessels, movement, signals, coils, self._scale, blur_mm) for each in series]
        self._weights = np.zeros((len(subspace.basis), 1, 1, len(signals)), np.float32)

    def solve(self, iterations: int, *, move: bool) -> None:
        """Each round has `iterations` of conjugate gradients. If `move`, the registration is refined between them."""
        stiffness = _FIRST_STIFFNESS * self._hold()
        for remaining in reversed(range(_ROUNDS)):
            self._improve(stiffness, iterations)
            power = float(np.average(np.sum(self._weights**2, axis=0).ravel(), weights=self._brightness**2))
            if not (remaining and power):
                break
            expected = self._expected(self.movement)
            for view, data in zip(self._views, expected, strict=True):
                view.reweight(data)
            if move:
                self._register(expected)
            self._refit_subspace()
            stiffness = 1 / (_STEP**2 * power)

    def frame(self, number: int) -> Array:
        """`[voxel]`, on the scale at which its projections are the views' images."""
        weights = self._subspace.basis[:, number] @ self._weights[:, 0, 0]
        return np.asarray(np.maximum(weights, 0) * self._brightness * self._scale)

    def detail(self) -> tuple[Array, Array, float]:
        """The samples that tissue leaves alone, what the model expects of them, and their noise variance."""
        pairs = [view.detail(data) for view, data in zip(self._views, self._expected(self.movement), strict=True)]
        measured, expected = map(np.concatenate, zip(*pairs, strict=True))
        return measured, expected, float(np.mean([view.noise_variance for view in self._views]))

    def _hold(self) -> float:
        """The diagonal of the normal operator, at a bright voxel."""
        return float(sum(view.hold for view in self._views) / self._subspace.basis.shape[1])

    def _models(self, movement: Movement) -> list[Operator]:
        subspace = Subspace(self._subspace.basis, self._weights.shape[1:])
        return [subspace.seen_by(view.encoding(movement), view.frames) for view in self._views]

    def _expected(self, movement: Movement) -> list[Array]:
        return [model(self._weights) for model in self._models(movement)]

    def _improve(self, stiffness: float, iterations: int) -> None:
        pairs = list(zip(self._models(self.movement), self._views, strict=True))
        normals = [model.H @ Diagonal(view.weights) @ model for model, view in pairs]
        ties, mean = self._vessels.laplacian(), self._vessels.local_mean()
        ties = Sparse(stiffness * (ties + _DAMPING * scipy.sparse.identity(ties.shape[0])), dtype=np.float32)
        precisions = self._subspace.deviations[:, None, None, None] ** -2

        def normal(weights: Array) -> Array:
            return np.asarray(sum(each(weights).real for each in normals) + precisions * _applied(ties, weights))

        # Steps are smoothed along the vessels and scaled by the diagonal, which saves two thirds of the iterations.
        diagonal = self._hold() * (mean @ (mean @ self._brightness**2)) + 0.2 * precisions * ties.diagonal()
        scales = (diagonal**-0.5).astype(np.float32)

        def smoothed(step: Array) -> Array:
            return _applied(mean, _applied(mean, scales * step.real))

        def gathered(gradient: Array) -> Array:
            return np.asarray(scales * _applied(mean.T, _applied(mean.T, gradient)))

        right_side = sum(model.H(view.weights * view.data).real for model, view in pairs) - normal(self._weights)
        step = conjugate_gradients(lambda step: gathered(normal(smoothed(step))), gathered(right_side), iterations)
        self._weights = self._weights + smoothed(step)

    def _refit_subspace(self) -> None:
        """Each frame's mixture of the components' images, by least squares; then their principal components anew."""
        basis = self._subspace.basis
        grams, sides = np.zeros((basis.shape[1], len(basis), len(basis))), np.zeros(basis.shape[::-1])
        for view in self._views:
            encoding, roots = view.encoding(self.movement), np.sqrt(view.weights)
            columns = np.stack([encoding(image) * roots for image in self._weights] + [view.data * roots], axis=1)
            columns = columns.reshape(*columns.shape[:2], -1).view(np.float32)
            products = columns @ columns.swapaxes(1, 2)
            np.add.at(grams, view.frames, products[:, :-1, :-1])
            np.add.at(sides, view.frames, products[:, :-1, -1])
        # The prior is the present basis, whose entries have a variance of one over the frames.
        grams += basis.shape[1] * np.eye(len(basis))
        sides += basis.shape[1] * basis.T
        mixtures = np.linalg.solve(grams, sides[..., None])[..., 0]
        weights = self._weights[:, 0, 0]
        root = np.linalg.qr((weights * self._brightness).T.astype(float)).R
        components, strengths, _ = np.linalg.svd(mixtures @ root.T, full_matrices=False)
        self._weights = (components.T @ mixtures @ weights).astype(np.float32)[:, None, None]
        deviations = np.maximum(strengths / strengths[0], _LEAST_COMPONENT)
        self._subspace = TemporalSubspace(components.T.astype(np.float32), deviations.astype(np.float32))

    def _register(self, expected: Sequence[Array]) -> None:
        """One Gauss-Newton step of the rigid movement. What no view can see stays as it is."""

        def whitened(parts: Sequence[Array]) -> Array:
            weighted = [(part * np.sqrt(view.weights)).ravel() for part, view in zip(parts, self._views, strict=True)]
            return np.concatenate(weighted).view(np.float32)

        nudge_mm = 0.1 * float(self._vessels.grid.voxel_mm.min())
        reach_mm = max(float(np.sqrt(self._vessels.positions_mm.var(axis=0).sum())), 10 * nudge_mm)
        here = whitened(expected)
        nudged = (self.movement.nudged(nudge_mm * unit, reach_mm) for unit in np.eye(6))
        slopes = np.array([whitened(self._expected(movement)) - here for movement in nudged])
        misfit = whitened([view.data for view in self._views]) - here
        steps = np.linalg.lstsq(slopes @ slopes.T, slopes @ misfit, rcond=1e-2)[0]
        self.movement = self.movement.nudged(nudge_mm * steps, reach_mm)


def _applied(matrix: Sparse, weights: Array) -> Array:
    return np.asarray((matrix @ weights[:, 0, 0].T).T[:, None, None])


class _View:
    """One view's `data` and `weights`, both `[readout, coil, sample]`, with the projector's gains folded in."""

    def __init__(
        self,
        series: Series,
        vessels: Vessels,
        movement: Movement,
        signals: Array,
        coils: Array,
        scale: float,
        blur_mm: float,
    ) -> None:
        grid, self.frames, self._positions_mm = series.grid, series.frames, vessels.positions_mm
        k_per_mm = series.readouts.trajectory / grid.voxel_mm[:2]
        # Beyond the volume's own band, its voxels would stand for a lattice of points.
        used = np.abs(k_per_mm @ grid.axes[:2] @ vessels.grid.axes.T * vessels.grid.voxel_mm).max(axis=2) <= 0.5
        k_per_mm = k_per_mm * used[..., None]
        radii_per_mm = np.linalg.norm(k_per_mm, axis=2)[:, None]
        radii = 0.5 * radii_per_mm / radii_per_mm.max()
        self._rings, self._used = (2 * _RINGS * radii).astype(int).clip(max=_RINGS - 1), used[:, None]
        self._window = self._used * np.exp(-((2 * np.pi * blur_mm * radii_per_mm) ** 2))

        positions_mm = movement.of(vessels.positions_mm)
        rays = replication(grid, positions_mm)
        seen = rays.sum(axis=1) > 0
        self._projector = Projector(grid, k_per_mm, positions_mm[seen] if seen.any() else positions_mm)
        self._gains = self._projector.gains[:, None]
        samples = coils @ (series.readouts.data / np.float32(scale))
        self.noise_variance = noise_variance(Views(series.readouts.trajectory, samples))
        self.data = samples * self._gains
        self._pixels = grid.shape[1] * grid.shape[2]
        self._weigh((radii**2 / (radii**2 + _TISSUE_CYCLES**2)) ** 1.5)

        # The series has its own echo time and receiver phase, so its phase differs smoothly from the volume's.
        self._signals = signals @ coils.T * seen[:, None]
        agreement = self.encoding(movement).H(self.weights * self.data).ravel()
        blur = Blur(grid, _PHASE_VOXELS * float(np.median(vessels.grid.voxel_mm)))
        self._signals *= np.exp(1j * np.angle(rays @ blur(rays.T @ agreement)))[:, None]

    def encoding(self, movement: Movement) -> Operator:
        return self._projector.encoding(movement.of(self._positions_mm), self._signals)

    def reweight(self, expected: Array) -> None:
        left = np.mean(np.abs((self.data - expected) / self._gains) ** 2, axis=1, keepdims=True)
        rings = self._rings[self._used]
        powers = np.bincount(rings, left[self._used]) / np.maximum(np.bincount(rings), 1)
        self._weigh(1 / np.maximum(powers, 1e-6 * powers.max() + 1e-20)[self._rings])

    def detail(self, expected: Array) -> tuple[Array, Array]:
        outer = np.broadcast_to(self._used & (self._rings >= 2 * _RINGS * _TISSUE_CYCLES), self.data.shape)
        return (self.data / self._gains)[outer], (expected / self._gains)[outer]

    def _weigh(self, precisions: Array) -> None:
        self.hold = float(np.sum(precisions * self._window)) / self._pixels
        self.weights = (precisions * self._window / self._gains**2).astype(np.float32)
