"""Uses each library that mrdnode depends on once, through the installed package. Writes into the current folder."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pypulseq

import mrdnode
from mrdnode.toolbox.operators import Wavelets


def command(line):
    subprocess.run([Path(sys.executable).with_name("mrdnode"), *shlex.split(line)], check=True)


command("--help")
command("recon --help")
command("scan radial --set sequence.matrix=32 --set sequence.views=51 -o radial.h5 --truth truth.h5")
command("recon radial.h5 -o images.h5 -c cg-sense --set compress_coils.coils=4")
command("score images.h5 truth.h5")
command("check radial.h5")
command("report radial.h5 -o radial.html")

sequence = pypulseq.Sequence()
readout = pypulseq.make_trapezoid("x", flat_area=32 / 0.22, flat_time=3.2e-3)
for line in range(-16, 16):
    sequence.add_block(pypulseq.make_block_pulse(0.2, duration=1e-4, use="excitation"))
    steps = (("x", -readout.area / 2), ("y", line / 0.22))
    sequence.add_block(*(pypulseq.make_trapezoid(axis, area=area, duration=1e-3) for axis, area in steps))
    sequence.add_block(readout, pypulseq.make_adc(32, duration=readout.flat_time, delay=readout.rise_time))
sequence.set_definition("FOV", [0.22, 0.22, 0.005])
sequence.write("lines.seq")
command("scan lines.seq -o lines.h5")

for source in ("radial.h5", "lines.h5"):
    result = mrdnode.reconstruct(source)
    for ending in ("h5", "dcm", "nii.gz", "png", "gif", "npy"):
        result.save(f"{Path(source).stem}-images.{ending}")

halved = mrdnode.reconstruct("radial.h5", [{"include": "gridding"}, mrdnode.step("image")(lambda image: image / 2)])
wavelets = Wavelets((image := halved[0].data[0]).shape)
assert np.allclose(wavelets.H(wavelets(image)), image, atol=1e-4 * image.max())
