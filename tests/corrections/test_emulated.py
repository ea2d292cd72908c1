"""Scans from the emulator, whose physics and signs are its own."""

import shutil

import h5py
import nibabel
import numpy as np
import pypulseq as pp
import pytest
import yaml

import mrdnode as api
from support import faults, phantoms
from support.commands import mrdnode
from support.faults import said
from support.scans import pixels

pytestmark = pytest.mark.slow

SIZE, FOV_M = 64, 0.24
SYSTEM = pp.Opts(max_grad=30, grad_unit="mT/m", max_slew=140, slew_unit="T/m/s")
CARTESIAN = {"kind": "cartesian", "matrix": [SIZE, SIZE], "fov_mm": [240, 240]}


def emulated(folder, name, **protocol):
    (folder / "protocol.yaml").write_text(yaml.safe_dump({"receiver": {"coils": 4, "noise": 1e-4}, **protocol}))
    mrdnode("scan", folder / "protocol.yaml", "-o", folder / f"{name}.h5")
    return folder / f"{name}.h5"


def excite(sequence):
    rf, select, rewind = pp.make_sinc_pulse(
        0.5, duration=1e-3, slice_thickness=5e-3, system=SYSTEM, return_gz=True, use="excitation"
    )
    sequence.add_block(rf, select)
    sequence.add_block(rewind)


def epi(sequence):
    read = pp.make_trapezoid("x", flat_area=SIZE / FOV_M, flat_time=SIZE * 5e-6, system=SYSTEM)
    adc, blip = (
        pp.make_adc(SIZE, dwell=5e-6, delay=read.rise_time),
        pp.make_trapezoid("y", area=1 / FOV_M, system=SYSTEM),
    )
    excite(sequence)
    areas = {"x": -read.area / 2, "y": -SIZE / 2 / FOV_M}
    sequence.add_block(*(pp.make_trapezoid(axis, area=area, system=SYSTEM) for axis, area in areas.items()))
    for line in range(SIZE):
        sequence.add_block(pp.scale_grad(read, (-1) ** line), adc)
        sequence.add_block(blip)
    return {"off_resonance.echo_spacing_ms": 1e3 * (pp.calc_duration(read) + pp.calc_duration(blip))}


def spiral(sequence, arms=4, steps=1500):
    along = np.arange(steps + 1) / steps
    radii = along**2 / (along + 0.03) / np.sqrt(0.1 + 0.9 * along) * 1.03
    for arm in range(arms):
        k = SIZE / 2 / FOV_M * radii * np.exp(2j * np.pi * (radii * 0.6 * SIZE / arms + arm / arms))
        gradient = np.diff(k) / 1e-5
        gradient = np.append(gradient, gradient[-1] * np.linspace(1, 0, 30))
        waves = [
            pp.make_arbitrary_grad(axis, part, first=0, last=0, system=SYSTEM)
            for axis, part in (("x", gradient.real), ("y", gradient.imag))
        ]
        excite(sequence)
        sequence.add_block(*waves, pp.make_adc(steps, dwell=1e-5))
        sequence.add_block(pp.make_trapezoid("z", area=4000, system=SYSTEM), pp.make_delay(5))
    return {}


def subject(folder, peak_hz):
    shape, affine = (96, 96), np.diag([-2.5, -2.5, 5, 1])
    affine[:3, 3] = 120, 120, -5
    for name, image in (("density", phantoms.picture(shape)), ("b0", faults.field_map(shape, peak_hz))):
        nibabel.Nifti1Image(np.repeat(image.T[..., None], 3, axis=2), affine).to_filename(folder / f"{name}.nii")
    return {"engine": "bloch", "subject": {"kind": "maps", "file": "density.nii", "b0_hz": "b0.nii"}}


@pytest.mark.parametrize("readout", [epi, spiral])
def test_off_resonance_is_undone_by_the_map_of_a_multi_echo_scan(tmp_path, readout):
    sequence = pp.Sequence(SYSTEM)
    settings = readout(sequence)
    sequence.set_definition("FOV", [FOV_M, FOV_M, 5e-3])
    sequence.write(str(tmp_path / "scan.seq"))
    plain, corrected = {}, {}
    for peak_hz in (0, 80):
        protocol = subject(tmp_path, peak_hz)
        echoes = emulated(
            tmp_path,
            f"echoes{peak_hz}",
            sequence={**CARTESIAN, "tr_ms": 20, "echo_steps": 2, "echo_step_ms": 2.5},
            **protocol,
        )
        api.reconstruct(echoes, "off-resonance").save(field := tmp_path / f"field{peak_hz}.h5")
        raw = emulated(tmp_path, f"raw{peak_hz}", sequence={"kind": "pulseq", "file": "scan.seq"}, **protocol)
        plain[peak_hz] = pixels(api.reconstruct(raw, "cartesian" if readout is epi else "gridding"))
        result = api.reconstruct(raw, "off-resonance", settings={**settings, "off_resonance.file": str(field)})
        corrected[peak_hz] = pixels(result)
    errors = [phantoms.error(image, plain[0]) for image in (plain[80], corrected[80], corrected[0])]
    assert errors[0] > 0.05
    assert errors[1] < 0.25 * errors[0]
    assert errors[2] < 0.01
    # The emulator stores a scan of one echo with the physical sign, and conjugates one of several.
    assert said(result.notes, "the sign in frequency is reversed, as the data show")


@pytest.mark.parametrize(
    "sequence",
    [
        {**CARTESIAN, "order": "random"},
        {"kind": "radial", "matrix": SIZE, "fov_mm": 240, "views": 104, "order": "golden"},
    ],
    ids=lambda sequence: sequence["kind"],
)
def test_motion_is_undone_from_the_data(tmp_path, sequence):
    """The scan is spliced from four, each of which sees the head from elsewhere."""
    poses = [(0, 0, 0), (5, -3, 3), (-4, 6, -4), (2, 4, 5)]
    raws = [
        emulated(
            tmp_path,
            f"pose{number}",
            sequence=sequence,
            subject={"kind": "brain", "fat_ppm": 4.7},
            placement={"centre_mm": [x, y, 0], "rotation_deg": [0, 0, angle]},
        )
        for number, (x, y, angle) in enumerate(poses)
    ]
    moving = shutil.copy(raws[0], tmp_path / "moving.h5")
    with h5py.File(moving, "r+") as file:
        rows = file["dataset/data"][:]
        imaging = np.flatnonzero(rows["head"]["flags"] & 1 << 18 == 0)
        for raw, part in zip(raws, np.array_split(imaging, len(raws)), strict=True):
            with h5py.File(raw) as other:
                rows["data"][part] = other["dataset/data"][:]["data"][part]
        file["dataset/data"][:] = rows
    chain = "cartesian" if sequence["kind"] == "cartesian" else "gridding"
    truth, result = pixels(api.reconstruct(raws[0], chain)), api.reconstruct(moving, "rigid-motion")
    others = api.reconstruct(moving, chain), result, api.reconstruct(raws[0], "rigid-motion")
    errors = [phantoms.error(pixels(each), truth) for each in others]
    assert errors[0] > 0.1
    assert errors[1] < 0.25 * errors[0]
    assert errors[2] < 0.01
    assert not result.warnings
