"""Images as other programs write them: turned, rescaled, uncounted, or more than a format holds."""

import subprocess

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture
from scipy.spatial.transform import Rotation

from mrdnode.formats.images.volumes import read_volume
from support.commands import mrdnode, refusal
from support.scans import RawScan, xsd

X, Y, Z = Rotation.from_rotvec([0.5, -0.3, 0.7]).as_matrix()
PIXELS = np.arange(4 * 6 * 8, dtype=np.float32).reshape(4, 6, 8)
FLAT = PIXELS[:1]


def image(pixels=FLAT, meta=None, **fields):
    """Voxels are 2 by 3 by 5 mm. Written by the reference library."""
    made = ismrmrd.Image.from_array(pixels, transpose=False)
    place = {
        "read_dir": X,
        "phase_dir": Y,
        "slice_dir": Z,
        "field_of_view": np.multiply(pixels.shape[:-4:-1], (2, 3, 5)),
    }
    for name, value in ({"image_type": 1} | place | fields).items():
        setattr(made, name, tuple(value) if np.ndim(value) else value)
    made.attribute_string = ismrmrd.Meta(
        {name: list(map(str, value)) if np.ndim(value) else str(value) for name, value in (meta or {}).items()}
    ).serialize()
    return made


def saved(folder, images, **sections):
    header = RawScan((1, 6, 8), step_1=6, set=2).header
    for name, section in sections.items():
        setattr(header, name, section)
    with ismrmrd.ProtocolSerializer(str(folder / "in.stream")) as stream:
        for message in (header, *images):
            stream.serialize(message)
    return folder / "in.stream"


def dicom(source, command="convert"):
    mrdnode(command, source, "-o", source.parent / "dicom", "--format", "dicom", "--force")
    return [pydicom.dcmread(path) for path in sorted((source.parent / "dicom").iterdir())]


def nifti(source):
    mrdnode("convert", source, "-o", source.parent / "out.nii", "--force")
    return nibabel.load(source.parent / "out.nii")


def values(file):
    return pydicom.pixels.apply_modality_lut(file.pixel_array, file)


def assert_valid(tool, file):
    verdict = subprocess.run([tool("dciodvfy"), file.filename], capture_output=True, text=True).stderr
    assert "MRImage" in verdict
    assert "Error" not in verdict, verdict


@pytest.mark.parametrize(
    ("stated", "axes"),
    [
        ({"ImageRowDir": -X}, (-X, Y, Z)),
        ({"ImageRowDir": Y, "ImageColumnDir": X}, (Y, X, Z)),
        ({"ImageRowDir": -X, "ImageColumnDir": -Y, "ImageSliceDir": -Z}, (-X, -Y, -Z)),
        ({"ImageRowDir": X, "ImageColumnDir": Z}, (X, Z, -Y)),
    ],
    ids=["mirrored", "transposed", "all reversed", "resliced"],
)
def test_a_voxel_lies_where_the_meta_attributes_say(tool, tmp_path, stated, axes):
    source = saved(tmp_path, [image(PIXELS, stated, position=(10, -20, 30))])
    last_mm = np.array([10, -20, 30]) + np.array([3 * 2, 2 * 3, 1 * 5]) @ np.array(axes)
    files = dicom(source)
    steps = np.reshape(files[-1].ImageOrientationPatient, (2, 3))
    assert files[-1].ImagePositionPatient + np.array([7 * 2, 5 * 3]) @ steps == pytest.approx(last_mm, abs=1e-3)
    subprocess.run([tool("dcm2niix"), "-f", "theirs", "-o", tmp_path, tmp_path / "dicom"], check=True)
    for file in (nifti(source), nibabel.load(tmp_path / "theirs.nii")):
        brightest = np.unravel_index(file.get_fdata().argmax(), file.shape)
        for affine in (file.get_sform(), file.get_qform()):
            assert nibabel.affines.apply_affine(affine, brightest) * [-1, -1, 1] == pytest.approx(last_mm, abs=0.01)
    assert read_volume(source).header["slice_dir"] == pytest.approx(axes[2], abs=1e-6)


@pytest.mark.parametrize("kind", [np.uint16, np.int16, np.float32])
def test_pixels_read_as_their_rescaled_values(tool, tmp_path, kind):
    meta = {"RescaleSlope": 2, "RescaleIntercept": -4096, "WindowCenter": [0, 9], "WindowWidth": [800, 90]}
    source, expected = saved(tmp_path, [image((FLAT * 100).astype(kind), meta)]), FLAT[0] * 200 - 4096
    [file] = dicom(source)
    assert values(file) == pytest.approx(expected, abs=0.2 * (kind is np.float32))
    assert (file.WindowCenter, file.WindowWidth) == ([0, 9], [800, 90])
    assert_valid(tool, file)
    assert np.array_equal(nifti(source).get_fdata()[..., 0].T, expected)
    mrdnode("convert", source, "-o", tmp_path / "out.npy")
    assert np.array_equal(np.load(tmp_path / "out.npy"), expected)


def test_a_chain_windows_and_projects_what_the_image_says(tmp_path):
    meta = {"RescaleSlope": -2, "RescaleIntercept": 4000, "ImageRowDir": -X, "ImageColumnDir": Y}
    source = saved(tmp_path, [image(PIXELS, meta)])
    (tmp_path / "c.yaml").write_text("steps: [given_images, mip: {angles_deg: [90]}]")
    mrdnode("recon", source, "-c", tmp_path / "c.yaml", "-o", tmp_path / "out", "--format", "dicom")
    files = {file.SeriesNumber: file for file in map(pydicom.dcmread, (tmp_path / "out").iterdir())}
    assert files[1].WindowCenter + files[1].WindowWidth / 2 == pytest.approx(4000, abs=5)
    assert values(files[301]).max() == pytest.approx(4000, abs=1)
    assert np.abs(np.dot(files[351].ImageOrientationPatient[:3], Z)) == pytest.approx(1, abs=1e-5)


def test_dicom_has_the_facts_of_header_and_image(tool, tmp_path):
    meta = {"SeriesDescription": ["a", "b"], "SeriesDescriptionAdditional": "c", "ImageComments": ["d", "e"]}
    images = [image(meta=meta | {"ImageType": ["moco"]}), image(set=1), image(meta={"InversionTime": 77}, set=2)]
    source = saved(
        tmp_path,
        images,
        subjectInformation=xsd.subjectInformationType(patientWeight_kg=70.5),
        sequenceParameters=xsd.sequenceParametersType(TR=[9], TE=[4], TI=[100, 900]),
    )
    files = dicom(source)
    assert [file.InversionTime for file in files] == [100, 900, 77]
    assert (files[0].SeriesDescription, files[0].ImageComments, files[0].ImageType[3]) == ("a_b_c", "d_e", "MOCO")
    assert files[0].PatientWeight == 70.5
    assert_valid(tool, files[0])


@pytest.mark.parametrize(
    ("vendor", "tr_ms", "kept"), [("SIEMENS", 10, False), ("SIEMENS", 500, True), ("GE", 10, True)]
)
def test_an_inversion_time_left_in_a_siemens_protocol_is_none(tmp_path, vendor, tr_ms, kept):
    source = saved(
        tmp_path,
        [image()],
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(systemVendor=vendor),
        sequenceParameters=xsd.sequenceParametersType(TR=[tr_ms], TI=[300]),
    )
    assert ("InversionTime" in dicom(source)[0]) == kept


def test_a_moved_table_changes_the_frame_of_reference_and_no_position(tmp_path):
    def at(z_mm):
        section = xsd.measurementInformationType(
            patientPosition=xsd.patientPositionType.HFS,
            frameOfReferenceUID="1.2.3",
            relativeTablePosition=xsd.threeDimensionalFloat(x=0, y=0, z=z_mm),
        )
        return dicom(saved(tmp_path, [image()], measurementInformation=section))[0]

    home, moved, again = at(0), at(-300), at(-300)
    assert home.ImagePositionPatient == moved.ImagePositionPatient
    assert "1.2.3" == home.FrameOfReferenceUID != moved.FrameOfReferenceUID == again.FrameOfReferenceUID


@pytest.mark.parametrize(("ticks", "expected"), [((0, 40), [0, 100]), ((4_000_000, 4_000_040), [None, None])])
def test_only_a_gated_series_has_trigger_times(tmp_path, ticks, expected):
    source = saved(tmp_path, [image(phase=n, physiology_time_stamp=(each, 0, 0)) for n, each in enumerate(ticks)])
    assert [file.get("TriggerTime") for file in dicom(source)] == expected
    assert nifti(source).header.get_zooms()[3] == pytest.approx(0.1 if expected[1] else 1)


def test_phases_keep_their_precision_beside_magnitudes(tmp_path):
    source = saved(tmp_path, [image(FLAT * 1e6), image(FLAT / 20 - 1, image_type=2)])
    assert values(dicom(source)[1]) == pytest.approx(FLAT[0] / 20 - 1, abs=1e-4)
    assert nifti(source).shape == nibabel.load(tmp_path / "out_series0_2.nii").shape == (8, 6, 1)


def test_nifti_writes_other_series_beside_it_all_or_none(tmp_path):
    source = saved(tmp_path, [image(-FLAT, image_series_index=7), *(image(slice=n, position=n * Z) for n in range(3))])
    command, beside = ("convert", source, "-o", tmp_path / "out.nii.gz"), tmp_path / "out_series7.nii.gz"
    beside.write_text("mine")
    assert "out_series7.nii.gz exists" in refusal(*command)
    assert (set(tmp_path.iterdir()), beside.read_text()) == ({source, beside}, "mine")
    said = mrdnode(*command, "--force").err
    assert "wrote 3 images" in said
    assert "wrote 1 image of series 7" in said
    assert np.array_equal(nibabel.load(beside).get_fdata().T, -FLAT)
    saved(tmp_path, [image()])
    assert "out_series7.nii.gz was there before" in mrdnode(*command, "--force").err


@pytest.mark.parametrize("ending", ["npy", "png", "gif"])
@pytest.mark.parametrize("command", ["convert", "recon", "send"])
def test_what_is_left_out_is_named_and_not_counted(node, tmp_path, command, ending):
    source = saved(tmp_path, [image(image_series_index=5), image(), image(repetition=1), image(image_series_index=2)])
    (chain := tmp_path / "c.yaml").write_text("steps: [given_images]")
    options = {"convert": [], "recon": ["-c", chain], "send": ["-c", chain, "--to", node]}[command]
    said = mrdnode(command, source, *options, "-o", tmp_path / f"out.{ending}").err
    assert "wrote 2 images" in said
    assert "left out 2 images of series 2, 5" in said


@pytest.mark.parametrize(
    ("images", "ending", "words"),
    [
        ([image(), image(FLAT[:, :4])], "npy", "images of one size"),
        ([image(), image(slice=1), image(repetition=1)], "npy", "lacks 1 image"),
        ([image(repetition=n) for n in range(150)], "png", "wrote 144 images"),
        ([image(PIXELS), image(PIXELS, repetition=1)], "gif", "maximum intensity"),
        ([image(FLAT * 1j)], "nii", "as its magnitude"),
        ([image(), image(repetition=1, position=X)], "nii", "move or turn"),
        ([image(), image(PIXELS[:3, None].astype(np.uint16), image_type=6)], "dcm", "left out 1 image"),
        ([image(np.where(FLAT > 3, FLAT, np.nan))], "dcm", "not finite"),
    ],
)
def test_a_loss_is_named(tmp_path, images, ending, words):
    assert words in mrdnode("convert", saved(tmp_path, images), "-o", tmp_path / f"out.{ending}").err


def test_a_frame_of_a_gif_never_mixes_times(tmp_path):
    images = [image(FLAT * (1 + r + s), slice=s, repetition=r) for r, s in ((0, 0), (0, 1), (1, 0), (2, 1))]
    mrdnode("convert", saved(tmp_path, images), "-o", tmp_path / "out.gif")
    with Picture.open(tmp_path / "out.gif") as gif:
        assert gif.width == 8


def test_readouts_are_not_said_to_be_in_a_picture(tmp_path):
    readout = ismrmrd.Acquisition.from_array(np.ones((1, 8), np.complex64))
    said = mrdnode("convert", saved(tmp_path, [readout, image()]), "-o", tmp_path / "out.png").err
    assert "left out 1 readout" in said
    assert "wrote 1 readout" not in said


def test_a_map_says_what_it_is_of_and_has_no_echo_time(tmp_path):
    maps = [image(meta={"Metabolite": name}, contrast=n) for n, name in enumerate(("NAA", "Cr"))]
    source = saved(tmp_path, maps, sequenceParameters=xsd.sequenceParametersType(TE=[4]))
    assert [(file.ImageComments, file.EchoTime) for file in dicom(source)] == [("NAA", None), ("Cr", None)]
    assert nifti(source).header["descrip"] == b"NAA, Cr"


def test_uncounted_slices_are_stacked_by_their_places(tmp_path):
    images = [image(FLAT + depth + 10 * time, position=4 * depth * Z) for time in range(2) for depth in (0, 2, 1)]
    file = nifti(saved(tmp_path, images))
    assert file.get_fdata()[0, 0].tolist() == [[0, 10], [1, 11], [2, 12]]
    assert file.affine[:3, 2] * [-1, -1, 1] == pytest.approx(4 * Z, abs=1e-4)


@pytest.mark.parametrize(
    ("images", "words"),
    [
        ([image(slice=s, repetition=r) for r, s in ((0, 0), (0, 1), (1, 0), (2, 1))], "whole volumes"),
        ([image(meta={"ImageRowDir": [1, 0]})], "ImageRowDir"),
        ([image(meta={"ImageRowDir": Y})], "right angles"),
        ([image(meta={"RescaleSlope": "steep"})], "RescaleSlope"),
    ],
)
def test_what_cannot_be_said_is_refused(tmp_path, images, words):
    assert words in refusal("convert", saved(tmp_path, images), "-o", tmp_path / "out.nii")
    assert [path.name for path in tmp_path.iterdir()] == ["in.stream"]
