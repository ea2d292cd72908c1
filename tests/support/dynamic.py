"""A gated radial scan of vessels that fill and move, as another program would write it."""

import numpy as np

from mrdnode.toolbox.images import metrics
from support import phantoms
from support.scans import RawScan

# Centre, radius and time of arrival, as fractions of the field of view and of the scan.
VESSELS = [
    ((-0.2, -0.15), 0.045, 0.0),
    ((-0.09, -0.12), 0.035, 0.4),
    ((0.22, 0.05), 0.05, 0.1),
    ((0.05, 0.25), 0.03, 0.5),
    ((0.1, -0.27), 0.025, 0.15),
]
BODY = [((0, 0.02, 0), (0.42, 0.38, 1), 0.6), ((-0.1, 0.15, 0), (0.1, 0.12, 1), 0.5)]


def vessels(time, phase=0.0):
    parts = []
    for number, ((x, y), radius, arrival) in enumerate(VESSELS):
        age = max(time - arrival, 0) / 0.3
        centre = (x + 0.03 * np.sin(2 * np.pi * phase + number), y + 0.02 * np.cos(2 * np.pi * phase), (number - 2) / 8)
        parts.append((centre, (radius, radius, 0.15), age**2 * np.exp(2 - 2 * age)))
    return parts


def interleaved(beat, beats, views, samples):
    return phantoms.spokes(np.pi * (np.arange(views) + beat * 7 % beats / beats) / views, samples)


def add_breath_hold(scan, shape, scene, beats, phases, views=10, coils=3, scan_set=0, turn=0.0, rr_ticks=320):
    """`scene(beat, phase)` gives the parts."""
    start = 1000 + 20_000 * scan_set
    for beat, phase in np.ndindex(beats, phases):
        for view, k in enumerate(interleaved(beat + turn, beats, views, 2 * max(shape))):
            since = 10 + 40 * phase + 2 * view
            scan.add(
                phantoms.coil_kspace(k, shape, coils, scene(beat, phase)) * np.exp(0.5j),
                k,
                step_1=view,
                repetition=beat,
                phase=phase,
                set=scan_set,
                acquisition_time_stamp=start + beat * rr_ticks + since,
                physiology_time_stamp=[since],
            )
    return scan


class Angiogram:
    def __init__(self, shape=(56, 64), beats=12, phases=2, coils=3, body=()):
        self.shape, self.beats, self.phases, self.coils, self.body = shape, beats, phases, coils, list(body)

    def parts(self, beat, phase):
        return vessels((beat + 0.5) / self.beats, phase / self.phases)

    def scan(self, scan=None, **options):
        scan = scan or RawScan(self.shape, "radial", phase=self.phases, repetition=self.beats)
        scene = lambda beat, phase: self.body + self.parts(beat, phase)  # noqa: E731
        return add_breath_hold(scan, self.shape, scene, self.beats, self.phases, coils=self.coils, **options)

    def mask(self, beats=None, **options):
        scan = RawScan(self.shape, "radial", phase=self.phases, repetition=self.beats, set=2)
        return add_breath_hold(
            scan, self.shape, lambda *_: BODY, beats or self.beats, self.phases, coils=self.coils, **options
        )

    def errors(self, result):
        """NRMSE and curve error against the vessels alone."""
        images = result.series()
        scenes = [self.parts(image.repetition, image.phase) for image in images]
        truth = np.array([phantoms.picture(self.shape, self.coils, parts, round_kspace=True) for parts in scenes])
        found = np.abs([image.data.reshape(self.shape) for image in images])
        places = phantoms.cartesian_k(self.shape)
        labels = [
            sum(
                label
                * (np.linalg.norm((places - centre[: places.shape[-1]]) / radii[: places.shape[-1]], axis=-1) < 0.8)
                for label, (centre, radii, _) in enumerate(parts, 1)
            )
            for parts in scenes
        ]
        return phantoms.error(found, truth), max(metrics.curve_errors(found, truth, np.array(labels)).values())
