"""Scans whose readouts are FIDs."""

import numpy as np

from support import phantoms
from support.scans import RawScan, xsd

MHZ, DWELL_S = 127.73, 1e-3
SINGLETS = [(2.01, 1.0, 6), (3.03, 0.7, 6), (3.20, 0.4, 6)]  # ppm, level, width in Hz


def fid(lines, samples=512, mhz=MHZ, carrier=4.7, dwell_s=DWELL_S):
    times_s = dwell_s * np.arange(samples)
    shapes = [level * np.exp(np.pi * (2j * (ppm - carrier) * mhz - width) * times_s) for ppm, level, width in lines]
    return np.exp(0.7j) * np.sum(shapes, axis=0)


def voxel(*fids, noise=0.02, seed=0, dwell_s=DWELL_S):
    """One repetition of each."""
    rng, scan = np.random.default_rng(seed), RawScan((1, 1))
    for number, signal in enumerate(fids):
        data = signal + noise * phantoms.complex_noise(rng, 1, len(signal))
        scan.add(data, sample_time_us=1e6 * dwell_s, center_sample=0, repetition=number)
    return scan


def phase_encoded(maps, counters=("step_2", "step_1", "segment"), sign=-1, averages=lambda radius: 1, noise=0.01):
    """Of `maps[singlet, z, y, x]` through two coils, by a direct Fourier sum and in a random order."""
    rng, shape = np.random.default_rng(0), maps.shape[1:]
    scan = RawScan(shape, **{name: size for name, size in zip(counters, shape, strict=True) if name})
    scan.header.sequenceParameters = xsd.sequenceParametersType(sequence_type="ChemicalShiftImaging")
    steps = np.indices(shape).reshape(3, -1).T - np.array(shape) // 2
    angle = 0.8 + steps[:, 2] / shape[2]
    coils = np.array([np.cos(angle), np.sin(angle) * np.exp(2j * steps[:, 1] / shape[1])])
    signals = maps.reshape(len(maps), -1).T @ [fid([(ppm, 1, width)], 256) for ppm, _, width in SINGLETS]
    for k in rng.permutation(steps):
        data = coils * np.exp(sign * 2j * np.pi * (steps / shape) @ k) @ signals / np.sqrt(len(steps))
        labels = {name: at + size // 2 for name, at, size in zip(counters, k, shape, strict=True) if name}
        for average in range(averages(np.linalg.norm(2 * k / shape))):
            noisy = data + noise * phantoms.complex_noise(rng, *data.shape)
            scan.add(noisy, sample_time_us=1e6 * DWELL_S, center_sample=0, average=average, **labels)
    return scan
