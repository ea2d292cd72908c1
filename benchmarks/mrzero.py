"""MRzero-Core on one reference ball, run by the Python that has it: `mrzero.py FILE.npz VOXELS THRESHOLD OUT.npy`.

It prints its best time in seconds, from the Pulseq file to the signal. The ball is given as its projection along z,
which is all that these sequences see, and which spares the peer a third dimension.
"""

import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np

_FOV_M = 0.2


def main(file: Path, voxels: int, threshold: float, out: Path) -> None:
    mr0, stored = import_module("MRzeroCore"), np.load(file)
    voxel_m, radius_m = _FOV_M / voxels, float(stored["radius_mm"]) / 1e3
    offsets_m = (np.indices((voxels, voxels, 1)).reshape(3, -1).T - [voxels // 2, voxels // 2, 0]) * voxel_m
    offsets_m = offsets_m[np.linalg.norm(offsets_m, axis=1) < radius_m]
    volumes_mm3 = 2e9 * np.sqrt(radius_m**2 - np.sum(offsets_m**2, axis=1)) * voxel_m**2
    times_s = []
    for _ in range(2):
        start_s = time.perf_counter()
        sequence = mr0.Sequence.import_file(str(file.with_name(str(stored["sequence"]))))
        spins = mr0.CustomVoxelPhantom(
            (offsets_m + stored["centre_mm"] / 1e3).tolist(),
            PD=volumes_mm3.tolist(),
            T1=float(stored["t1_ms"]) / 1e3,
            T2=float(stored["t2_ms"]) / 1e3,
            T2dash=1e9,
            D=0,
            B0=float(stored["b0_hz"]),
            voxel_size=voxel_m,
            voxel_shape="exact_sinc",
        ).build()
        graph = mr0.compute_graph(sequence, spins, 500, threshold / 100)
        signal = mr0.execute_graph(graph, sequence, spins, threshold, threshold, print_progress=False)
        times_s.append(time.perf_counter() - start_s)
    np.save(out, signal.numpy().reshape(stored["signal"].shape))
    print(min(times_s))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
