"""k-space of any subject, by FINUFFT from a grid that is finer than the image."""

from collections.abc import Callable

import finufft
import numpy as np
import scipy.sparse

from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import Lattice, Subject

_RANK_TOLERANCE = 5e-4


class Raster:
    """`sensitivities` gives `[position, channel]`, and `profile` the excitation at a distance from the slab's centre.

    If `flat`, the lattice is summed along z, and k has no z.
    """

    def __init__(
        self,
        subject: Subject,
        lattice: Lattice,
        flat: bool,
        sensitivities: Callable[[Array], Array],
        profile: Callable[[Array], Array],
    ) -> None:
        self._subject, self._lattice = subject, lattice
        self._shape = lattice.shape[1:] if flat else lattice.shape
        self._sensitivities, self._profile = sensitivities, profile
        self._motion: Motion | None = None
        self._rows = np.full(np.prod(lattice.shape), -1, np.int32)  # of each cell, among those that were ever filled
        self._targets = np.zeros(0, int)  # of each row, in the grid
        self._gains: Array | None = None  # [channel, row]

    def _place(self, motion: Motion) -> None:
        if motion == self._motion:
            return
        sites, lattice = self._subject.sites(self._lattice, motion), self._lattice
        # The coils stay put, so only cells that are filled for the first time need their sensitivities.
        fresh = np.unique(sites.cells[self._rows[sites.cells] < 0])
        if len(fresh) or self._gains is None:
            excited = self._profile(lattice.offsets(fresh) * lattice.spacing_mm).astype(np.complex64)
            gains = (self._sensitivities(lattice.positions_mm(fresh)) * excited[:, None]).T
            self._rows[fresh] = len(self._targets) + np.arange(len(fresh))
            self._gains = np.ascontiguousarray(gains if self._gains is None else np.hstack([self._gains, gains]))
            self._targets = np.append(self._targets, fresh % np.prod(self._shape))
        size = (len(self._targets), len(self._subject.amounts(motion)))
        self._filling = scipy.sparse.csr_array((sites.fractions, (self._rows[sites.cells], sites.layers)), size)
        self._motion = motion

    def transform(self, k_per_mm: Array, weights: Array, motion: Motion) -> Array:
        """`[channel, sample]`: the integral in mm³, each layer times `weights[sample or 1, layer]`."""
        self._place(motion)
        assert self._gains is not None
        dimensions = len(self._shape)
        cycles = k_per_mm[:, :dimensions] * self._lattice.spacing_mm[:dimensions]
        plan = finufft.Plan(2, self._shape, eps=1e-4, isign=-1, dtype="complex64", upsampfac=1.25)
        plan.setpts(
            *(np.ascontiguousarray(2 * np.pi * ((axis + 0.5) % 1 - 0.5), np.float32) for axis in cycles.T[::-1])
        )
        # Layers whose signals rise and fall together share one transform.
        powers, mixtures = np.linalg.eigh(weights.conj().T @ weights)
        data = np.zeros((len(self._gains), len(cycles)), complex)
        for mixture in mixtures.T[powers > _RANK_TOLERANCE**2 * powers.max()]:
            density, course = self._filling @ mixture.conj().astype(np.complex64), weights @ mixture
            for channel, gains in enumerate(self._gains):
                grid = np.zeros(np.prod(self._shape), np.complex64)
                np.add.at(grid, self._targets, density * gains)
                data[channel] += course * plan.execute(grid.reshape(self._shape))
        # A cell holds the mean over its volume, which is a blur to undo.
        blur = np.prod(np.sinc(np.clip(cycles, -0.5, 0.5)), axis=1)
        return np.asarray(data * (np.abs(cycles).max(axis=1) <= 0.5) * np.prod(self._lattice.spacing_mm) / blur)
