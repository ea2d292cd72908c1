"""Cartesian echoes of a trunk, an arm and two vials, summed sample by sample at the time of each."""

import numpy as np
import scipy.ndimage

from support import phantoms
from support.scans import RawScan, pixels, xsd

FAT = [(0.9, 0.087), (1.3, 0.693), (2.1, 0.128), (2.76, 0.004), (4.31, 0.039), (5.3, 0.048)]
MHZ = 127.73


class Body:
    """Its field spans `ppm` several times over. The liver has 30% fat, and iron."""

    def __init__(self, shape=(1, 44, 64), ppm=1.5, liver_r2_hz=200):
        z, y, x = np.meshgrid(*((np.arange(size) - size // 2) / size * 2 for size in shape), indexing="ij")
        trunk, arm = np.hypot(x / 0.6, y / (0.85 - 0.1 * z)), np.hypot((x - 0.82) / 0.14, (y - 0.3) / 0.3)
        saline, oil = (np.hypot((x + 0.82) / 0.11, (y - at) / 0.2) < 1 for at in (-0.4, 0.4))
        liver = np.hypot(x + 0.15, (y - 0.2) / 1.5) < 0.25
        lean = (trunk < 0.8) | (arm < 0.6) | saline
        self.water, self.fat = 0.7 * lean - 0.21 * liver, (((trunk < 1) | (arm < 1) | oil) & ~lean) + 0.21 * liver
        # Edges as sharp as a pixel would alias when they are displaced, which a real object does not.
        self.water, self.fat, liver = scipy.ndimage.convolve1d([self.water, self.fat, liver], [0.25, 0.5, 0.25])
        lung = np.exp(-((x - 0.2) ** 2 + (y + 0.5) ** 2) / 0.08)
        self.field_hz = MHZ * ppm * (0.7 * x + 0.6 * y * np.abs(y) + 0.4 * z + 0.7 * lung - 0.1)
        self.rates_hz, self.phases, self.y, self.x = 30 + liver_r2_hz * liver, 2 * x + y, y, x
        self.tissue = self.water + self.fat > 0.4

    def scan(self, times_ms, noise=0.01, dwell_us=0.0, error=None, flagged=True, sign=1, vendor=None):
        """`error` makes the echoes bipolar: it is their phase at the centre, and what x and y add by the edge."""
        shape, rng = self.water.shape, np.random.default_rng(1)
        scan = RawScan(shape, step_1=shape[1], step_2=shape[0], contrast=len(times_ms))
        scan.header.sequenceParameters = xsd.sequenceParametersType(TE=list(times_ms))
        steps, turn = np.arange(shape[2]) - shape[2] // 2, -1 if vendor else 1
        waves = np.exp(-2j * np.pi * turn * np.outer(steps, steps) / shape[2])
        for echo, time_ms in enumerate(times_ms):
            direction = (-1) ** echo if error else 1
            times_s = (time_ms / 1e3 + direction * steps * dwell_us / 1e6)[:, None, None, None]
            fat = sum(share * np.exp(2j * np.pi * sign * (ppm - 4.7) * MHZ * times_s) for ppm, share in FAT)
            phases = self.phases + direction * (error[0] + error[1] * self.x + error[2] * self.y if error else 0)
            evolved = np.exp((2j * np.pi * sign * self.field_hz - self.rates_hz) * times_s + 1j * phases)
            lines = np.einsum("kzyx,kx->zyk", (self.water + self.fat * fat) * evolved, waves) / np.sqrt(shape[2])
            across = np.fft.ifft2 if vendor else np.fft.fft2
            lines = np.fft.fftshift(across(np.fft.ifftshift(lines, (0, 1)), axes=(0, 1), norm="ortho"), (0, 1))
            lines += noise * phantoms.complex_noise(rng, *shape)
            stored = direction if flagged else 1
            for z, y in np.ndindex(shape[:2]):
                fields = {"step_1": y, "step_2": z, "contrast": echo, "sample_time_us": dwell_us}
                scan.add(lines[z, y, None, ::stored], flags=[22] * (stored < 0), **fields)
        return scan.made_by(vendor) if vendor else scan

    def fraction_errors(self, result):
        """Of the fat fraction, at each pixel of tissue."""
        water, fat = pixels(result).reshape(2, *self.water.shape)[:, self.tissue]
        return np.abs(fat / (water + fat) - self.fat[self.tissue] / (self.water + self.fat)[self.tissue])
