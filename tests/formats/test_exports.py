import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture
from scipy.spatial.transform import Rotation

from support import phantoms
from support.commands import mrdnode, refusal
from support.scans import RawScan, read_images, xsd

AXES = Rotation.from_rotvec([0.5, -0.3, 0.7]).as_matrix()
CENTRE_MM, VOXEL_MM, MARKER_MM = np.array([20.0, -35, 12]), np.array([2.0, 2.5, 3.0]), np.array([31.0, -41, 14])


def marked(path, shape, slices=(0,), repetitions=1, vendor=None):
    """A Gaussian marker at a known place in the patient. Slices are counted in the order of their excitation."""
    scan = RawScan(shape, step_1=shape[1], step_2=shape[0], slice=len(slices), repetition=repetitions)
    scan.header.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(systemVendor=vendor)
    fov_mm = dict(zip("xyz", (VOXEL_MM * shape[::-1]).tolist(), strict=True))
    scan.header.encoding[0].encodedSpace.fieldOfView_mm = scan.header.encoding[0].reconSpace.fieldOfView_mm = (
        xsd.fieldOfViewMm(**fov_mm)
    )
    scan.header.sequenceParameters = xsd.sequenceParametersType(TR=[9.0], TE=[4.5])
    scan.header.subjectInformation = xsd.subjectInformationType(patientName="Doe^Jo", patientID="7")
    k = phantoms.cartesian_k(shape) / VOXEL_MM * (-1 if vendor == "SIEMENS" else 1)
    for repetition, number in np.ndindex(repetitions, len(slices)):
        centre_mm = CENTRE_MM + slices[number] * VOXEL_MM[2] * AXES[2]
        offset_mm = AXES @ (MARKER_MM - centre_mm)
        data = np.exp(-2j * np.pi * k @ offset_mm - 2 * (3 * np.pi) ** 2 * np.sum(k**2, axis=-1)) * (1 + repetition)
        data *= np.exp(-(offset_mm[2] ** 2) / 18) if len(slices) > 1 else 1
        place = dict(zip(("position", "read_dir", "phase_dir", "slice_dir"), (centre_mm, *AXES), strict=True))
        for z, y in np.ndindex(shape[:2]):
            timing = {"acquisition_time_stamp": 4_000_000 + 800 * repetition, "physiology_time_stamp": [40]}
            scan.add(data[None, z, y], step_1=y, step_2=z, slice=number, repetition=repetition, **place, **timing)
    return scan.save(path)


def centroid(values, positions_mm):
    weights = np.ravel(values).astype(float) ** 2
    return weights @ np.reshape(positions_mm, (-1, 3)) / weights.sum()


def nifti_centroid(file):
    values = file.get_fdata().reshape(*file.shape[:3], -1)[..., 0]
    return centroid(values, nibabel.affines.apply_affine(file.affine, np.argwhere(np.ones(values.shape)))) * [-1, -1, 1]


@pytest.mark.parametrize(
    "layout", [((11, 22, 30),), ((1, 22, 30), (-4, -2, 0, 2, 4, -3, -1, 1, 3), 3)], ids=["3D", "slices in time"]
)
@pytest.mark.parametrize("vendor", [None, "SIEMENS"])
def test_a_marker_is_in_its_place_in_every_format(tool, tmp_path, layout, vendor):
    raw = marked(tmp_path / "raw", *layout, vendor=vendor)
    for name in ("out.h5", "out.nii.gz"):
        mrdnode("recon", raw, "-o", tmp_path / name)
    mrdnode("recon", raw, "-o", tmp_path / "dicom", "--format", "dicom")
    images = read_images(tmp_path / "out.h5")
    offsets = phantoms.cartesian_k(layout[0]) * images[0].field_of_view[:]
    places = [offsets @ [image.read_dir, image.phase_dir, image.slice_dir] + image.position for image in images]
    assert centroid([image.data for image in images], places) == pytest.approx(MARKER_MM, abs=0.2)
    ours = nibabel.load(tmp_path / "out.nii.gz")
    assert nifti_centroid(ours) == pytest.approx(MARKER_MM, abs=0.2)
    assert len(layout) == 1 or (ours.shape[3], ours.header.get_zooms()[3]) == (3, 2)

    paths = sorted((tmp_path / "dicom").glob("*.dcm"))
    files = list(map(pydicom.dcmread, paths))
    steps = np.reshape(files[0].ImageOrientationPatient, (2, 3))[::-1] * np.array(files[0].PixelSpacing)[:, None]
    places = [np.argwhere(np.ones((22, 30))) @ steps + file.ImagePositionPatient for file in files]
    assert centroid([file.pixel_array for file in files], places) == pytest.approx(MARKER_MM, abs=0.2)
    assert {(file.EchoTime, file.TriggerTime, file.StudyInstanceUID, file.SeriesInstanceUID) for file in files} == {
        (4.5, 100, files[0].StudyInstanceUID, files[0].SeriesInstanceUID)
    }
    assert len({file.SOPInstanceUID for file in files}) == len(files)
    verdict = subprocess.run([tool("dciodvfy"), paths[0]], capture_output=True, text=True).stderr
    assert "MRImage" in verdict
    assert "Error" not in verdict, verdict

    subprocess.run(
        [tool("dcm2niix"), "-f", "theirs", "-o", tmp_path, tmp_path / "dicom"], check=True, capture_output=True
    )
    theirs, ours = map(nibabel.as_closest_canonical, (nibabel.load(tmp_path / "theirs.nii"), ours))
    assert theirs.affine == pytest.approx(ours.affine, abs=0.01)
    assert phantoms.error(theirs.get_fdata(), ours.get_fdata()) < 1e-3


def test_every_output_records_the_chain_that_makes_it_again(tmp_path):
    raw = marked(tmp_path / "raw", (1, 22, 30), repetitions=2)
    for ending in ("h5", "stream.gz", "nii", "npy", "png", "gif", "dcm"):
        mrdnode("recon", raw, "-o", tmp_path / f"out.{ending}", "--set", "combine_coils.method=walsh")
    (tmp_path / "again.yaml").write_text(mrdnode("info", tmp_path / "out.h5", "--chain").out)
    mrdnode("recon", raw, "-o", tmp_path / "again.npy", "-c", tmp_path / "again.yaml")
    assert np.array_equal(np.load(tmp_path / "again.npy"), np.load(tmp_path / "out.npy"))
    assert np.load(tmp_path / "out.npy").shape == (2, 22, 30)
    with Picture.open(tmp_path / "out.png") as png, Picture.open(tmp_path / "out.gif") as gif:
        records = [png.info["Comment"], gif.info["comment"], (tmp_path / "out.npy").read_bytes()]
    records += [
        nibabel.load(tmp_path / "out.nii").header.extensions[0].content,
        mrdnode("info", tmp_path / "out.stream.gz", "--json").out,
    ]
    records.append(pydicom.dcmread(min((tmp_path / "out.dcm").iterdir())))
    assert all("mrdnode 0." in str(record) or '"made_by": "0.' in str(record) for record in records)
    assert all("walsh" in str(getattr(record, "ImageComments", record)) for record in records)


def test_a_dicom_folder_is_whole_or_absent_and_replaces_only_its_like(tmp_path):
    raw, command = marked(tmp_path / "raw", (4, 22, 30), repetitions=2), ["-o", tmp_path / "out", "--format", "dicom"]
    (tmp_path / "cut").write_bytes(raw.read_bytes()[:-100])
    assert "--partial" in refusal("recon", tmp_path / "cut", *command)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cut", "raw"]
    mrdnode("recon", raw, *command)
    assert "--force" in refusal("recon", raw, *command)
    mrdnode("recon", raw, *command, "--force", "--only", "repetition=1")
    assert len(list((tmp_path / "out").iterdir())) == 4
    (tmp_path / "out" / "thesis.txt").touch()
    assert "more than .dcm files" in refusal("recon", raw, *command, "--force")
