import io
import re

import nibabel
import numpy as np
import pytest
import scipy.ndimage
from PIL import Image as Picture
from scipy.spatial.transform import Rotation

from mrdnode.core import DataError
from mrdnode.node import reconstruct
from mrdnode.toolbox.fusion import rules
from mrdnode.toolbox.fusion.rays import Grid, replication
from mrdnode.toolbox.fusion.vessels import Vessels
from mrdnode.toolbox.images.metrics import best_scale
from support import phantoms
from support.commands import mrdnode
from support.scans import RawScan, pixels, xsd

OBLIQUE = Rotation.from_rotvec([0.3, -0.4, 0.2]).as_matrix()
CENTRE_MM, SHAPE, VOXEL_MM = np.array([12.0, -20, 7]), (22, 30, 36), np.array([2.0, 2.4, 2.8])
VIEW, FRAMES = (44, 48), 16
# Chains of beads: ends in mm from the centre, and time of arrival. Each pair overlaps in one view.
VESSELS = [
    ((-12, -20, -10), (-10, 2, -11), 0.0),
    ((-12, -20, 10), (-10, 2, 11), 0.4),
    ((4, 8, 4), (10, 20, 2), 0.1),
    ((18, 8, 12), (24, 20, 10), 0.5),
    ((8, -18, -8), (20, -12, -12), 0.25),
]


def curves(frame):
    ages = np.maximum((frame + 0.5) / FRAMES - np.array([arrival for *_, arrival in VESSELS]), 0) / 0.3
    return ages**2 * np.exp(2 - 2 * ages)


def kspace(k_per_mm, centre_mm, levels, shift_mm=0, coil=(0, 0, 0)):
    """Of Gaussian beads, for k in the patient's axes. A coil's sensitivity is exp(coil · r)."""
    beads = np.array([np.linspace(start, end, 8) for start, end, _ in VESSELS]) + CENTRE_MM + shift_mm - centre_mm
    gains = levels[:, None] * np.exp((beads + centre_mm - CENTRE_MM) @ coil)
    angles = (2 * np.pi * k_per_mm @ beads.reshape(-1, 3).T).astype(np.float32)
    return (
        (np.cos(angles) - 1j * np.sin(angles))
        @ gains.ravel()
        * np.exp(-2 * (np.pi * 2.0) ** 2 * np.sum(k_per_mm**2, axis=-1))
    )


def volume_kspace(levels, coil=(0, 0, 0)):
    return kspace(phantoms.cartesian_k(SHAPE) / VOXEL_MM @ OBLIQUE, CENTRE_MM, levels, 0, coil)


def volume_of(levels):
    return np.abs(np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(volume_kspace(levels)))))


def placed(centre_mm, axes):
    return {"position": centre_mm, **dict(zip(("read_dir", "phase_dir", "slice_dir"), axes, strict=True))}


def scan_of(
    angles_deg=(0, 60),
    radial=True,
    volume="after",
    shift_mm=0,
    tissue=0.0,
    centre_mm=(10, -18, 5),
    coils=((0, 0, 0),),
    levels=(1, 0.7, 0.9, 1.2, 0.8),
):
    scan = RawScan(VIEW, "radial" if radial else "cartesian", repetition=FRAMES, slice=len(angles_deg))
    for space in (scan.header.encoding[0].encodedSpace, scan.header.encoding[0].reconSpace):
        space.fieldOfView_mm.z = 150
    for frame, view in np.ndindex(FRAMES, len(angles_deg)):
        axes = Rotation.from_euler("y", angles_deg[view], degrees=True).as_matrix().T
        lines = phantoms.spokes(1.94161 * (12 * frame + np.arange(12)), 96) if radial else phantoms.cartesian_k(VIEW)
        data = np.array([kspace(lines / 2 @ axes[:2], centre_mm, curves(frame), shift_mm, coil) for coil in coils])
        if tissue:
            data += tissue * phantoms.kspace(lines, VIEW)
        for line, k in enumerate(lines):
            labels = {"step_1": line, "repetition": frame, "slice": view, "acquisition_time_stamp": 9 + 200 * frame}
            scan.add(data[:, line], k if radial else None, **labels, **placed(centre_mm, axes))
    if volume:
        series, encoding = len(scan.items), RawScan(SHAPE, step_1=SHAPE[1], step_2=SHAPE[0]).header.encoding[0]
        for space in (encoding.encodedSpace, encoding.reconSpace):
            space.fieldOfView_mm = xsd.fieldOfViewMm(**dict(zip("xyz", (VOXEL_MM * SHAPE[::-1]).tolist(), strict=True)))
        scan.header.encoding.append(encoding)
        data = np.array([volume_kspace(np.array(levels), coil) for coil in coils])
        for z, y in np.ndindex(SHAPE[:2]):
            scan.add(data[:, z, y], step_1=y, step_2=z, encoding_space_ref=1, **placed(CENTRE_MM, OBLIQUE))
        scan.items = scan.items[series:] + scan.items[:series] if volume == "before" else scan.items
    return scan


ALONE = np.array([volume_of(levels) for levels in np.eye(len(VESSELS))])


def curve_error(result):
    frames = [image.repetition for image in result.series()]
    found = np.array([[volume[own > 0.6 * own.max()].mean() for own in ALONE] for volume in pixels(result)])
    truth = np.array([curves(frame) for frame in frames]) * [own[own > 0.6 * own.max()].mean() for own in ALONE]
    return (np.abs(found * best_scale(found, truth) - truth) / truth.max(axis=0)).max()


@pytest.fixture(scope="module")
def usual():
    return scan_of()


def as_a_patient(**changes):
    """With noise, two coils, a movement, a blush of the tissue, and a phase that the volume lacks."""
    rng, coils = np.random.default_rng(0), [(0.004 + 0.03j, 0, 0.04j), (-0.004, 0.03j, -0.04j)]
    scan = scan_of(shift_mm=np.array([2, -3, 1]), coils=coils, **changes)
    for readout in scan.items:
        noise = rng.normal(size=(*readout.data.shape, 2)) @ [1, 1j]
        if readout.encoding_space_ref:
            readout.data[:] += 0.1 * noise
        else:
            blush = 12 * readout.idx.repetition * np.exp(-2 * (np.pi * 9) ** 2 * np.sum(readout.traj**2, axis=1))
            readout.data[:] = (readout.data + blush + 0.3 * noise) * np.exp(2j + 1j * readout.idx.slice)
    return scan


def test_noise_and_a_blush_stay_out_of_the_vessels():
    result = as_a_patient().reconstruct("fusion")
    assert curve_error(result) <= 0.15  # `iterative` gives 0.8
    assert not result.warnings
    assert float(result.series()[0].meta["ResidualOverNoise"]) == pytest.approx(1, abs=0.2)
    # The scale is that at which the volumes project to the views.
    assert pixels(result)[5].sum() == pytest.approx(8 * curves(5).sum() * np.sqrt(2 * np.prod(VIEW)), rel=0.1)


def test_a_volume_that_lacks_vessels_of_the_series_is_named():
    result = as_a_patient(levels=(1, 0, 0.9, 0, 0)).reconstruct("fusion")
    assert "the volume does not match its 2D series" in " ".join(result.warnings)


def test_an_oblique_off_centre_volume_with_overlapping_vessels(usual):
    result = usual.reconstruct()
    assert "auto chose 'fusion'" in result.notes[0]
    assert curve_error(result) <= 0.10
    assert not result.warnings
    last = result.series()[-1]
    assert (last.repetition, last.acquisition_time_stamp) == (15, 3009)
    assert np.array([last.position, last.read_dir, last.slice_dir]) == pytest.approx(
        np.array([CENTRE_MM, *OBLIQUE[::2]])
    )
    arrivals_s = [pixels(result, 860)[0].ravel()[own.argmax()] for own in ALONE]
    assert np.diff(arrivals_s) == pytest.approx(np.diff([8 * arrival for *_, arrival in VESSELS]), abs=0.35)
    red, _, blue = pixels(result, 870)[0].astype(int)[:, *np.unravel_index(ALONE[3].max(axis=0).argmax(), SHAPE[1:])]
    assert blue > 2 * red


def test_a_mip_from_an_angle_that_was_not_acquired_has_the_vessel_in_its_place(usual):
    result = usual.reconstruct("fusion", fuse__rule="iterative", mip__angles_deg=[-35])
    assert curve_error(result) <= 0.10
    volume, mip = result.series()[6], result.series(350)[6]

    def brightest_mm(image):
        offsets = (
            np.array(np.unravel_index(image.data.argmax(), image.data.shape)[:0:-1])
            - np.array(image.data.shape[:0:-1]) // 2
        )
        return (
            offsets
            * np.array(image.field_of_view)
            / image.data.shape[:0:-1]
            @ [image.read_dir, image.phase_dir, image.slice_dir]
        )

    assert np.linalg.norm(np.cross(brightest_mm(volume) - brightest_mm(mip), mip.slice_dir)) < 2
    assert np.dot(mip.slice_dir, volume.slice_dir) == pytest.approx(np.cos(np.radians(35)))


def test_the_published_rules_equal_their_formulas():
    rng = np.random.default_rng(0)
    volume, front, side = rng.uniform(0.5, 1, (7, 9, 11)), rng.random((9, 11)), rng.random((9, 7))
    grid = Grid(volume.shape, np.ones(3), np.zeros(3), np.eye(3))
    views = [
        Grid((1, 9, size), np.array([1, 1, 99]), np.zeros(3), np.eye(3)[order])
        for size, order in ((11, [0, 1, 2]), (7, [2, 1, 0]))
    ]

    def blurred(image):
        return scipy.ndimage.gaussian_filter(image, 1, mode="constant", truncate=3)

    first, second = volume * blurred(front), volume * blurred(side).T[..., None]
    expected = {
        "one-view": first,
        "square-root": np.sqrt(np.sqrt(first) * np.sqrt(second)),
        "minimum": np.minimum(np.sqrt(first), np.sqrt(second)),
        "normalised": np.sqrt(first / blurred(volume.sum(axis=0)) * second / blurred(volume.sum(axis=2))[..., None]),
    }
    for rule, wanted in expected.items():
        found = rules.Multiplication(Vessels(volume, grid, 0), views, 1, rule)(
            [front.reshape(-1, 1), side.reshape(-1, 1)]
        )
        assert phantoms.error(found, wanted) < 1e-5, rule


def test_one_view_cannot_separate_what_overlaps_in_it():
    assert curve_error(scan_of([0]).reconstruct("fusion")) > 0.3


@pytest.mark.parametrize(("angles", "expected"), [([0, 90], [0.5, 0.5, 0.5, 0.5]), ([0, 90, 45], [1, 0, 0, 1])])
def test_a_square_of_vessels_needs_a_third_view(angles, expected):
    volume, grid = np.zeros((21, 1, 21), np.float32), Grid((21, 1, 21), np.ones(3), np.zeros(3), np.eye(3))
    volume[4::12, 0, 4::12] = 1
    vessels = Vessels(volume, grid, None)
    views = [
        Grid((1, 1, 31), np.array([1, 1, 99]), np.zeros(3), Rotation.from_euler("y", angle, degrees=True).as_matrix())
        for angle in angles
    ]
    filled = vessels.values * (vessels.indices[:, 0] == vessels.indices[:, 2])
    found = rules.Iteration(vessels, views, 1, 40)(
        [replication(view, vessels.positions_mm).T @ filled[:, None] for view in views]
    )
    assert found[vessels.values > 0, 0] == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
def test_a_shift_of_three_voxels_is_recovered():
    shift_mm = np.array([4.5, -4, 3.5])
    result = scan_of(shift_mm=shift_mm, volume="before").reconstruct("fusion")
    found_mm = np.array(re.search(r"moved by \((.*)\)", " ".join(result.notes))[1].split(","), float)
    assert np.linalg.norm(found_mm - shift_mm) < 1
    assert curve_error(result) <= 0.10


@pytest.mark.parametrize("radial", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_three_views_less_their_tissue(radial):
    scan = scan_of((0, 50, 110), radial, tissue=0.3)
    masks = scan_of((0, 50, 110), radial, None, shift_mm=0, tissue=0.3).items
    for mask, bare in zip(masks, scan_of((0, 50, 110), radial, None).items, strict=True):
        mask.data[:] -= bare.data
    for readout in scan.items[: len(masks)]:
        readout.idx.set = 1
    scan.items = masks + scan.items
    scan.header.encoding[0].encodingLimits.set = xsd.limitType(minimum=0, maximum=1, center=0)
    assert curve_error(scan.reconstruct("fusion")) <= 0.10


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"hypr__variant": "unnormalised"}, {"grid_volumes__series_too": True}], ids=str)
def test_other_reconstructions_of_the_series_still_show_what_fills_first(usual, settings):
    volumes = pixels(usual.reconstruct("fusion", **settings))
    early, late = (volumes[:, own > 0.6 * own.max()].mean(axis=1).argmax() for own in ALONE[:2])
    assert late - early >= 4


@pytest.mark.slow
def test_the_volume_from_a_file_or_from_images_in_the_stream(usual, tmp_path):
    series, static = scan_of(volume=None), usual.reconstruct().series(850)[0]
    with pytest.raises(DataError, match=r"no 3D volume.*fuse\.volume"):
        series.reconstruct("fusion")
    stream = io.BytesIO()
    stream.write(series.stream()[:-2] + (1022).to_bytes(2, "little"))
    static.serialize_into(stream.write)
    (tmp_path / "both").write_bytes(stream.getvalue() + b"\4\0")
    assert curve_error(reconstruct(tmp_path / "both", "fusion")) <= 0.10
    affine = np.eye(4)
    affine[:3, :3] = OBLIQUE.T * VOXEL_MM
    affine[:3, 3] = CENTRE_MM - affine[:3, :3] @ (np.array(SHAPE[::-1]) // 2)
    nibabel.save(nibabel.Nifti1Image(static.data[0].T, np.diag([-1, -1, 1, 1]) @ affine), tmp_path / "volume.nii")
    for name in ("both", "volume.nii"):
        result = series.reconstruct("fusion", fuse__volume=str(tmp_path / name), fuse__registration=False)
        assert curve_error(result) <= 0.10
    mrdnode("recon", tmp_path / "both", "-c", "fusion", "-o", tmp_path / "out.gif")
    with Picture.open(tmp_path / "out.gif") as picture:
        assert (picture.n_frames, picture.width) == (FRAMES, SHAPE[2])


def test_bad_geometry_is_named():
    assert "only 6.0° apart" in " ".join(scan_of((0, 6), radial=False).reconstruct("fusion").warnings)
    with pytest.raises(DataError, match="view 0 does not cross"):
        scan_of(radial=False, centre_mm=(0, 300, 0)).reconstruct("fusion")
    scan = scan_of()
    scan.items[5].read_dir[:] = scan.items[5].phase_dir[:] = (0, 0, 0)
    with pytest.raises(DataError, match="readout 5: it has no direction vectors"):
        scan.reconstruct("fusion")
