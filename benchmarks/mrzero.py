"""MRzero-Core on one reference ball, run by the Python that has it: `mrzero.py FILE.npz THRESHOLD OUT.npy`.

It prints its best time in seconds, from the Pulseq file to the signal. To spare the peer a grid, the ball is a single
voxel whose Fourier transform is the ball's.
"""

import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np


def main(file: Path, threshold: float, out: Path) -> None:
    mr0, stored = import_module("MRzeroCore"), np.load(file)
    radius_mm = float(stored["radius_mm"])

    def ball(k_per_m: Any, _: Any) -> Any:
        x = (2e-3 * np.pi * radius_mm * k_per_m.double().norm(dim=1)).clamp(min=1e-3)
        return (3 * (x.sin() - x * x.cos()) / x**3).float()

    times_s = []
    for _ in range(2):
        start_s = time.perf_counter()
        sequence = mr0.Sequence.import_file(str(file.with_name(str(stored["sequence"]))))
        spins = mr0.CustomVoxelPhantom(
            [(stored["centre_mm"] / 1e3).tolist()],
            T1=float(stored["t1_ms"]) / 1e3,
            T2=float(stored["t2_ms"]) / 1e3,
            T2dash=1e9,
            D=0,
            B0=float(stored["b0_hz"]),
            voxel_size=0.2 / 66,  # Its first pass takes from this which states can be seen.
        ).build()
        spins.dephasing_func = ball
        graph = mr0.compute_graph(sequence, spins, 2000, threshold / 100)
        signal = mr0.execute_graph(graph, sequence, spins, threshold, threshold, print_progress=False)
        times_s.append(time.perf_counter() - start_s)
    np.save(out, signal.numpy().reshape(stored["signal"].shape) * 4 / 3 * np.pi * radius_mm**3)
    print(min(times_s))


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), Path(sys.argv[3]))
