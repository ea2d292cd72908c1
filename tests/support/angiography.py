"""A noisy gated angiogram of a patient, who has arms and does not hold two breaths alike."""

import numpy as np

from support import phantoms
from support.dynamic import Angiogram, interleaved
from support.scans import RawScan

TORSO = [
    ((0, 0.01, 0), (0.44, 0.4, 1), 0.7),
    ((0, 0.01, 0), (0.4, 0.36, 1), -0.4),
    ((-0.22, 0.14, 0), (0.09, 0.13, 1), -0.25),
]
ARMS = [((side * 0.62, 0.05, 0), (0.11, 0.14, 1), 1.2) for side in (-1, 1)]


class Patient(Angiogram):
    """One cardiac phase. `noise` is the deviation of a sample's real part, where a vessel's peak is 1."""

    def __init__(self, shape=(40, 48), beats=12, coils=3, views=8, noise=0.04, body=TORSO, subtracted=True):
        super().__init__(shape, beats, 1, coils, body)
        self.views, self.noise, self.subtracted, self._rng = views, noise, subtracted, np.random.default_rng(0)

    def parts(self, beat, phase):
        """What the images should show."""
        return super().parts(beat, phase) + ([] if self.subtracted else self.body)

    def scan(self, shift_px=(0, 0), stretch=(1, 1, 1), oversampling=2):
        """The mask is shifted and stretched against the contrast scan, and each beat's tissue has its own gain."""
        scan = RawScan(self.shape, "radial", repetition=self.beats, set=1 + self.subtracted)
        offset = [*np.divide(shift_px, self.shape[::-1]), 0]
        moved = [
            (np.multiply(at, stretch) + offset, np.multiply(radii, stretch), level) for at, radii, level in self.body
        ]
        for hold, beat in np.ndindex(1 + self.subtracted, self.beats):
            parts = self.parts(beat, 0)
            if self.subtracted:
                gain = self._rng.uniform(0.9, 1.1)
                parts = parts * hold + [(*part[:2], gain * part[2]) for part in (self.body if hold else moved)]
            k = interleaved(beat, self.beats, self.views, oversampling * max(self.shape))
            data = phantoms.coil_kspace(k, self.shape, self.coils, parts)
            data += self.noise * phantoms.complex_noise(self._rng, *data.shape)
            for view in range(self.views):
                stamps = {"acquisition_time_stamp": 20_000 * hold + 320 * beat + 10 + 2 * view}
                stamps["physiology_time_stamp"] = [10 + 2 * view]
                scan.add(data[view], k[view], step_1=view, repetition=beat, set=hold, **stamps)
        return scan

    def error(self, result):
        truth = [phantoms.picture(self.shape, self.coils, self.seen(beat), True) for beat in range(self.beats)]
        return phantoms.error(np.abs([image.data for image in result.series()]), truth)

    def seen(self, beat):
        """Without the arms, which a Cartesian picture would fold in."""
        return [part for part in self.parts(beat, 0) if part not in ARMS]
