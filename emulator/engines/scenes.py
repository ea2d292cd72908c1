"""The subject as one slice, slab or view sees it."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.engines.closed_form import EllipseSlice
from mrdnode.emulator.engines.raster import Raster
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.player import Readout
from mrdnode.emulator.pulses import Pulse
from mrdnode.emulator.setup import Setup
from mrdnode.emulator.subjects.base import Lattice
from mrdnode.emulator.subjects.ellipsoids import Ellipsoids

PROFILE_REACH = 1.5  # thicknesses from the centre of a slab, beyond which nothing is excited

_FIT_POINTS = 48
_PROFILE_POINTS = 192


def scene_key(readout: Readout) -> tuple[object, ...]:
    return (readout.view.encoding, readout.view.axes.tobytes(), readout.slab)


def coarse_motion(motion: Motion) -> Motion:
    """Drawing a moving subject anew for every readout would take too long."""
    return Motion(round(motion.cardiac_phase * 32) / 32, round(motion.breath * 10) / 10)


def plane_of(setup: Setup, readout: Readout, spacing_mm: float) -> Lattice:
    return setup.lattice(setup.position_mm(readout), setup.view_axes(readout), (spacing_mm, spacing_mm, 1.0), 0)


def ellipse_slice(setup: Setup, readout: Readout, sensitivities: Callable[[Array], Array]) -> EllipseSlice | None:
    """The closed form, where there is one."""
    if not (isinstance(setup.subject, Ellipsoids) and setup.is_thin(readout)):
        return None
    plane = plane_of(setup, readout, 2 * float(setup.subject.half_size_mm[:2].max()) / _FIT_POINTS)
    return EllipseSlice(setup.subject, plane, sensitivities)


def fine_lattice(setup: Setup, readout: Readout) -> Lattice:
    recon, detail_mm = setup.layout(readout).recon, setup.subject.detail_mm
    flat = recon.shape[0] == 1
    fineness = 2 if flat or max(recon.shape) <= 48 else 1.5
    x, y, z = (min(voxel_mm / fineness, detail_mm) for voxel_mm in recon.voxel_mm[::-1])
    if setup.is_thin(readout):
        return plane_of(setup, readout, min(x, y))
    slab = readout.slab
    across = slab and abs(readout.view.axes[2] @ slab.normal) > 0.999
    half_depth_mm = slab.thickness_mm if slab and across else np.inf
    return setup.lattice(setup.position_mm(readout), setup.view_axes(readout), (x, y, z), half_depth_mm)


def raster(setup: Setup, readout: Readout, sensitivities: Callable[[Array], Array]) -> Raster:
    pulse, view, thin = readout.excitation, readout.view, setup.is_thin(readout)

    def profile(offsets_mm: Array) -> Array:
        if pulse is None or pulse.slab is None or thin:
            return np.ones(len(offsets_mm))
        distances_mm, response = slab_response(pulse, (0.0,))[:2]
        shape = response[0] / response[0, len(distances_mm) // 2]
        return np.asarray(np.interp(offsets_mm @ view.axes @ pulse.slab.normal, distances_mm, shape, 0, 0))

    flat = setup.layout(readout).recon.shape[0] == 1
    return Raster(setup.subject, fine_lattice(setup, readout), flat, sensitivities, profile)


@lru_cache(64)
def slab_response(pulse: Pulse, offsets_hz: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Distances from the slab's centre; and `[offset, distance]`, the transverse and longitudinal
    magnetisation that the pulse makes of unit Mz, as if it acted all at its centre."""
    slab = pulse.slab
    distances_mm, positions_mm = np.zeros(1), np.zeros((1, 3))
    if slab:
        distances_mm = (np.arange(_PROFILE_POINTS) / _PROFILE_POINTS * 2 - 1) * PROFILE_REACH * slab.thickness_mm
        positions_mm = np.outer(distances_mm + slab.centre_mm, slab.normal)
    offsets = np.repeat(offsets_hz, len(distances_mm))
    positions_mm = np.tile(positions_mm, (len(offsets_hz), 1))
    tipped = pulse.propagators(positions_mm, offsets, np.zeros((len(offsets), 2)))[:, :, 2]
    transverse = tipped[:, 0] + 1j * tipped[:, 1]
    return distances_mm, transverse.reshape(len(offsets_hz), -1), tipped[:, 2].reshape(len(offsets_hz), -1)
