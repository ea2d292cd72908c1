"""The answer key: each frame as a noise-free, fully sampled and instantaneous scan would show it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.fft

from mrdnode.core import Acquisitions, Image
from mrdnode.core.standard import DIRECTIONS, Array
from mrdnode.emulator.engines.base import Received
from mrdnode.emulator.engines.raster import Raster
from mrdnode.emulator.engines.scenes import coarse_motion, ellipse_slice, raster, scene_key
from mrdnode.emulator.physiology import Motion, Physiology
from mrdnode.emulator.player import Readout
from mrdnode.emulator.setup import Setup
from mrdnode.emulator.subjects.base import Lattice
from mrdnode.emulator.subjects.brain import METABOLITES
from mrdnode.emulator.survey import FrameKey

FUSED_SERIES, REGION_SERIES = 50, 100

_FOLDING_REACH = 0.56  # of the field of view, from its middle; a subject's box is about a tenth larger than it


@dataclass
class _Frame:
    """Sums over the readouts that pass nearest the centre of k-space, since they set the contrast."""

    distance: int
    readout: Readout
    headers: list[Array]
    time_s: float = 0.0
    signals: Array | float = 0.0


class Truth:
    """Series 0 has the frames, less the mask scan where there is one; series 100 has the regions' labels.

    Of a water-suppressed scan of metabolites, series 0 has their maps at an echo time of zero instead. Of projections
    with a volume, series 50 has that volume at the time of each frame, without the shading of its slab.
    """

    def __init__(self, setup: Setup, physiology: Physiology) -> None:
        self._setup, self._physiology = setup, physiology
        self._frames: dict[FrameKey, _Frame] = {}
        self._cameras: dict[tuple[object, ...], _Camera] = {}

    def observe(self, received: Received, block: Acquisitions) -> None:
        readout = received.readout
        if not readout.is_imaging:
            return
        key = FrameKey(block.encoding_number, *(int(block.idx[name][0]) for name in FrameKey._fields[1:]))
        lines = readout.k_per_m[readout.centre] @ readout.view.axes.T * self._setup.layout(readout).recon.fov_mm[::-1]
        distance = math.floor(np.linalg.norm(lines) / 1e3 + 0.25)
        if key not in self._frames or distance < self._frames[key].distance:
            self._frames[key] = _Frame(distance, readout, [])
        frame = self._frames[key]
        if distance == frame.distance:
            frame.headers.append(block.headers)
            frame.time_s += readout.echo_s
            frame.signals = frame.signals + received.signals

    def images(self) -> Iterator[Image]:
        subject, masked = self._setup.subject, self._setup.protocol.sequence.has_mask
        spectroscopic = dict(self._setup.protocol.sequence).get("water_suppression")
        metabolites = [species for species in METABOLITES if spectroscopic and species in subject.species]
        volume = next((frame for key, frame in self._frames.items() if key.encoding), None)
        for key, frame in self._frames.items():
            if (masked and key.set == 0 and key.encoding == 0) or (metabolites and key.contrast):
                continue
            signals = np.asarray(frame.signals) / len(frame.headers)
            if masked and key.set:
                mask = self._frames[key._replace(set=0)]
                signals = signals - mask.signals / len(mask.headers)
            motion = self._physiology.motion(frame.time_s / len(frame.headers))
            camera, headers = self._camera(frame.readout), np.concatenate(frame.headers)
            recon = self._setup.layout(frame.readout).recon
            for number, species in enumerate(metabolites):
                own = np.abs(signals) * [each == species for each in subject.species]
                at_zero = own * np.exp(frame.readout.since_excitation_s[frame.readout.centre] * 1e3 / species.t2_ms)
                pixels = camera.picture(subject.amounts(motion) @ at_zero, motion)
                yield Image.from_readouts(pixels, headers, recon, Metabolite=species.name).edited(contrast=number)
            if metabolites:
                continue
            yield from self._pictures(frame.readout, headers, signals, motion, 0)
            if volume and not (key.encoding or key.slice):
                placed = headers.copy()
                for name in ("position", *DIRECTIONS):
                    placed[name] = volume.headers[0][name]
                yield from self._pictures(
                    replace(volume.readout, excitation=None), placed, signals, motion, FUSED_SERIES
                )

    def _pictures(self, scene: Readout, headers: Array, signals: Array, motion: Motion, series: int) -> Iterator[Image]:
        subject, camera, recon = self._setup.subject, self._camera(scene), self._setup.layout(scene).recon
        pixels = camera.picture(subject.amounts(motion) @ signals, motion)
        yield Image.from_readouts(pixels, headers, recon, series, SeriesDescription="truth")
        if subject.regions:
            labels, names = camera.labels(motion if subject.moves else Motion()), list(subject.regions)
            yield Image.from_readouts(
                labels, headers, recon, series + REGION_SERIES, SeriesDescription="regions", Regions=names
            )

    def at(self, time_s: float) -> Array:
        """The pixels of the first slice at any instant, in the steady state of its last frame."""
        frame = [frame for key, frame in self._frames.items() if not key.slice and not key.encoding][-1]
        motion, signals = self._physiology.motion(time_s), np.asarray(frame.signals) / len(frame.headers)
        return self._camera(frame.readout).picture(self._setup.subject.amounts(motion) @ signals, motion)

    def _camera(self, readout: Readout) -> "_Camera":
        if (scene := scene_key(readout)) not in self._cameras:
            self._cameras[scene] = _Camera(self._setup, readout)
        return self._cameras[scene]


class _Camera:
    """Pictures of one scene, with the resolution and the coil shading of its scan."""

    def __init__(self, setup: Setup, readout: Readout) -> None:
        layout = setup.layout(readout)
        self._setup, self._shape = setup, layout.recon.shape
        voxel_mm = np.array(layout.recon.voxel_mm[::-1])
        self._pixels = Lattice(self._shape, voxel_mm, setup.position_mm(readout), setup.view_axes(readout))
        # Oversampled readouts keep what lies beyond the field of view from folding in, so it is pictured and cut off.
        reach_mm = np.abs(self._pixels.axes) @ setup.subject.half_size_mm
        read_along = [True, layout.trajectory in ("radial", "goldenangle"), False]
        doubled = read_along & (reach_mm > _FOLDING_REACH * voxel_mm * self._shape[::-1])
        self._wide = replace(self._pixels, shape=tuple((self._shape * (1 + doubled[::-1])).tolist()))
        cycles = self._wide.offsets(self._wide.planes().ravel()) / self._wide.shape[::-1]
        stack = layout.centre_partition > 0
        self._sampled = np.linalg.norm(cycles[:, : 2 if stack else 3], axis=1) <= 0.5
        self._sampled |= layout.trajectory not in ("radial", "goldenangle")
        self._k_per_mm = cycles[self._sampled] / voxel_mm

        def shading(positions_mm: Array) -> Array:
            return setup.coils.combined(positions_mm)[:, None]

        self._scene = ellipse_slice(setup, readout, shading) or raster(setup, readout, shading)
        self._scale = 1 / np.prod(voxel_mm[: 2 if setup.is_thin(readout) else 3])
        self._thin = setup.is_thin(readout)
        self.labels = lru_cache(1)(self._labels)

    def _image(self, weights: Array, motion: Motion) -> Array:
        if isinstance(self._scene, Raster):
            motion, weights = coarse_motion(motion) if self._setup.subject.moves else Motion(), weights[None]
        else:
            weights = np.broadcast_to(weights, (len(self._k_per_mm), len(weights)))
        kspace = np.zeros(len(self._sampled), np.complex64)
        kspace[self._sampled] = self._scene.transform(self._k_per_mm, weights, motion)[0] * self._scale
        image = scipy.fft.fftshift(scipy.fft.ifftn(scipy.fft.ifftshift(kspace.reshape(self._wide.shape))))
        starts = (self._wide.middle - self._pixels.middle)[::-1]
        return np.asarray(image[*(slice(start, start + size) for start, size in zip(starts, self._shape, strict=True))])

    def picture(self, weights: Array, motion: Motion) -> Array:
        return np.asarray(np.abs(self._image(weights, motion)), np.float32)

    def _labels(self, motion: Motion) -> Array:
        """A pixel belongs to the region that fills it most, if by at least half as much as that region fills any."""
        subject, pixels = self._setup.subject, self._pixels
        depth = 1 if self._thin or self._shape[0] > 1 else math.ceil(pixels.spacing_mm[2] / subject.detail_mm) | 1
        spacing_mm = np.array([*pixels.spacing_mm[:2], 1.0 if self._thin else pixels.spacing_mm[2] / depth])
        sites = subject.sites(
            Lattice((self._shape[0] * depth, *self._shape[1:]), spacing_mm, pixels.centre_mm, pixels.axes), motion
        )
        labels, fullest = np.zeros(math.prod(self._shape), np.uint16), np.zeros(math.prod(self._shape))
        for number, layers in enumerate(subject.regions.values(), 1):
            own = np.isin(sites.layers, layers)
            filling = np.bincount(sites.cells[own] % len(labels), sites.fractions[own], len(labels))
            wins = (filling > fullest) & (
                filling >= 0.5 * np.percentile(filling[filling > 0], 95) if own.any() else False
            )
            labels[wins], fullest[wins] = number, filling[wins]
        return labels.reshape(self._shape)
