"""The program and the chain file that other people's code is written against. Writes into the current folder.

A script, so that `.ci/check-install` can run it against an installed wheel.
"""

import subprocess
import sys
from pathlib import Path

import ismrmrd
import numpy as np

import mrdnode
from mrdnode.toolbox.operators import Nufft, Sensitivities
from mrdnode.toolbox.solvers import conjugate_gradients

BRANCHES = """
steps:
  - include: prepare-radial
  - frames
  - branches:                       # each gets every message; each one's images are a series of that name
      gridded: [grid, combine_coils]
      sense: [cg_sense]
"""

scan = "scan radial --set sequence.views=32 --set receiver.coils=8 -o radial.h5 --truth truth.h5"
subprocess.run([sys.executable, "-m", "mrdnode.node", *scan.split()], check=True)

raw = mrdnode.read("radial.h5")
steps = [{"include": "prepare-radial"}, "frames", "coil_maps"]
maps = mrdnode.run("radial.h5", steps, until="coil_maps")[0].maps
model = Nufft(raw.trajectory, maps.shape[1:]) @ Sensitivities(maps)
image = conjugate_gradients(model.H @ model, model.H(raw.data), iterations=40)
result = mrdnode.reconstruct("radial.h5", "cg-sense")
result.save("x.nii")

with ismrmrd.Dataset("truth.h5", mode="r") as file:
    truth = file.read_image("image_0", 0).data
correlation = np.corrcoef(abs(image).ravel(), abs(truth).ravel())[0, 1]
print(f"mrdnode {mrdnode.__version__}: the image correlates {correlation:.4f} with the truth")
assert (raw.data.shape[:2], maps.shape) == ((32, 8), (8, 1, 128, 128))
assert correlation >= 0.98

Path("branches.yaml").write_text(BRANCHES)
both = mrdnode.reconstruct("radial.h5", "branches.yaml")
assert [both.series(name)[0].image_series_index for name in ("gridded", "sense")] == [0, 1]
