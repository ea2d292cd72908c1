import nibabel
import numpy as np
import pytest
from emulated import Emulated, images_of

from mrdnode.core.errors import ChainError
from mrdnode.emulator import PROTOCOLS
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.subjects.base import Lattice
from mrdnode.emulator.subjects.maps import Maps
from mrdnode.emulator.subjects.thorax import Thorax

UNIFORM = {"coils": 1, "array": "uniform", "noise": 0, "noise_readouts": 0}
# Two blocks in a file of 4 mm voxels, whose first axis points to the patient's right.
RIGHT, LEFT = np.s_[22:30, 6:20], np.s_[4:14, 8:24]
IN_RIGHT, IN_LEFT = np.s_[13:17, 4:8], np.s_[9:15, 21:26]  # of the image, well inside each


def saved(path, right, left, shape=(32, 28, 1)):
    values = np.zeros(shape, np.float32)
    values[RIGHT], values[LEFT] = right, left
    nibabel.save(nibabel.Nifti1Image(values, np.diag([4.0, 4, 4, 1])), path)
    return str(path)


@pytest.fixture
def maps(tmp_path):
    values = {"file": (1, 0.6), "t1_ms": (400, 1500), "t2_ms": (90, 60), "t2_star_ms": (20, 50)}
    return {"kind": "maps"} | {key: saved(tmp_path / f"{key}.nii.gz", *pair) for key, pair in values.items()}


def pictures(subject, engine="fast", **sequence):
    sequence = {"kind": "cartesian", "matrix": [32, 28], "fov_mm": [128, 112], **sequence}
    scan = Emulated("cartesian", sequence=sequence, subject=subject, receiver=UNIFORM, engine=engine)
    return [image.data[0, 0] for image in images_of(scan.run("cartesian", combine_coils__complex=True))]


def test_maps_give_the_ernst_signal_at_their_place_in_the_patient(maps):
    [image] = pictures(maps, flip_deg=4, tr_ms=30, te_ms=10)

    def signal(density, t1_ms, t2_star_ms):
        kept = np.exp(-30 / t1_ms)
        return density * (1 - kept) / (1 - kept * np.cos(np.radians(4))) * np.exp(-10 / t2_star_ms)

    ratio = np.abs(image[IN_RIGHT]).mean() / np.abs(image[IN_LEFT]).mean()
    assert ratio == pytest.approx(signal(1, 400, 20) / signal(0.6, 1500, 50), rel=0.03)


def test_maps_of_the_fields_turn_and_scale_the_signal(maps, tmp_path):
    fields = {"b0_hz": saved(tmp_path / "b0.nii", 20, 0), "b1": saved(tmp_path / "b1.nii", 0.5, 1)}
    timing = {"flip_deg": 4, "tr_ms": 3000, "te_ms": 5}
    [even], [uneven] = (pictures(subject, "bloch", **timing) for subject in (maps, maps | fields))
    change = (uneven[IN_RIGHT].mean() / even[IN_RIGHT].mean()) / (uneven[IN_LEFT].mean() / even[IN_LEFT].mean())
    assert abs(change) == pytest.approx(0.5, rel=0.03)
    assert abs(np.angle(change)) == pytest.approx(2 * np.pi * 20 * 0.005, rel=0.05)


def test_smooth_maps_are_grouped_closely(tmp_path):
    t1_ms = np.geomspace(300, 3000, 32 * 28).reshape(32, 28, 1).astype(np.float32)
    for name, values in (("density", np.ones_like(t1_ms)), ("t1", t1_ms)):
        nibabel.save(nibabel.Nifti1Image(values, np.diag([-1.0, -1, 1, 1])), tmp_path / f"{name}.nii")
    subject = Maps(kind="maps", file=tmp_path / "density.nii", t1_ms=tmp_path / "t1.nii").build()
    sites = subject.sites(Lattice((1, 28, 32), np.ones(3), np.zeros(3), np.eye(3)), Motion())
    grouped = np.array([species.t1_ms for species in subject.species])[sites.layers]
    assert np.std(grouped / t1_ms.T.ravel()[sites.cells]) < 0.04


@pytest.mark.parametrize(
    ("key", "values", "shape", "message"),
    [
        ("t1_ms", (0.4, 1.5), (32, 28, 1), "must be in milliseconds"),
        ("b1", (95, 100), (32, 28, 1), "units of the nominal field"),
        ("t2_ms", (90, 60), (32, 30, 1), "voxels .* are not those of"),
        ("t2_ms", (90, 60), (32, 28, 1, 2), "one real volume"),
    ],
)
def test_a_wrong_map_is_named(maps, tmp_path, key, values, shape, message):
    with pytest.raises(ChainError, match=f"subject.{key}: .*{message}"):
        Maps(**maps | {key: saved(tmp_path / "wrong.nii", *values, shape)}).build()


def test_maps_lie_beside_their_protocol(maps, tmp_path):
    (tmp_path / "p.yaml").write_text(
        "sequence: {kind: radial}\nsubject: {kind: maps, file: file.nii.gz, t1_ms: t1_ms.nii.gz}"
    )
    assert {round(each.t1_ms) for each in load_protocol(str(tmp_path / "p.yaml")).subject.build().species} == {
        400,
        1500,
    }


def test_the_heart_empties_and_the_chest_rises():
    subject, plane = Thorax(kind="thorax").build(), Lattice((1, 81, 171), np.array([3.0, 3, 1]), np.zeros(3), np.eye(3))
    rest, systole, breathed_in = (subject.sites(plane, motion) for motion in (Motion(), Motion(0.35), Motion(0, 1)))
    blood = [sites.fractions[sites.layers == subject.regions["left heart"]].sum() for sites in (rest, systole)]
    assert 0.45 < blood[1] / blood[0] < 0.75
    heights_mm = [
        np.average(plane.positions_mm(each.cells)[:, 1], weights=each.fractions) for each in (rest, breathed_in)
    ]
    assert -6 < heights_mm[1] - heights_mm[0] < -2


def test_arms_beyond_the_field_of_view_fold_into_neither_the_image_nor_the_truth():
    still = {"kind": "thorax", "heart_motion": 0, "breathing_motion": 0, "fat_ppm": 4.7}
    sequence = {"kind": "cartesian", "matrix": [64, 48], "fov_mm": [320, 240]}
    scan = Emulated("cartesian", sequence=sequence, subject=still, receiver=UNIFORM)
    assert scan.score("cartesian").nrmse < 0.03


def test_a_realistic_scan_of_the_head_is_reconstructed_to_its_noise():
    scan = Emulated("accelerated", realistic=True, subject__fat_ppm=4.7, sequence__acceleration=[2, 1])
    assert 0.005 < scan.score().nrmse < 0.05


@pytest.mark.parametrize("name", PROTOCOLS.names())
def test_every_stock_protocol_has_a_realistic_setting(name):
    clean, realistic = load_protocol(name), load_protocol(name, {"realistic": True})
    assert realistic.receiver.noise >= clean.receiver.noise
    assert realistic.when_realistic
    assert realistic.physiology.breath_hold_mismatch > clean.physiology.breath_hold_mismatch
    assert load_protocol(name, {"realistic": True, "receiver.noise": 0.5}).receiver.noise == 0.5
