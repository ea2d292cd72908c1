import nibabel
import numpy as np
import pytest

import mrdnode as api
from support import phantoms
from support.commands import mrdnode, refusal
from support.vendor_files import copied, correlation, edit, main_images, phantom_kspace

COLUMNS = "mix dyn card echo loca chan extr1 extr2 ky kz n.a. aver sign rf grad enc rtop rr"
SHAPE = (24, 32)
ANSWERS = [
    "encoding.reconSpace.fieldOfView_mm.x=470.7",
    "encoding.reconSpace.fieldOfView_mm.y=341.3",
    "encoding.reconSpace.fieldOfView_mm.z=8",
    "sequenceParameters.TE=[2.303,4.604]",
    "experimentalConditions.H1resonanceFrequency_Hz=63870000",
    "read_dir=[1,0,0]",
    "phase_dir=[0,1,0]",
    "slice_dir=[0,0,1]",
    "position=[0,0,30]",
]


@pytest.fixture
def dixon(data, tmp_path):
    return copied(data / "vendors/philips", tmp_path / "scan") / "dixon.data"


def write_scan(folder, vectors, x_range=(-16, 15), y_range=(-12, 11), oversampling=1, more=None):
    """`vectors` are of a type, its attributes and its samples."""
    facts = {
        "number_of_encoding_dimensions": "2",
        "kx_range": "-16 15",
        "ky_range": "-12 11",
        "kx_oversample_factor": oversampling,
        "X-resolution": 32,
        "Y-resolution": 24,
        "X_range": "{} {}".format(*x_range),
        "Y_range": "{} {}".format(*y_range),
    } | (more or {})
    lines = [
        "# === DATA DESCRIPTION FILE ===",
        *(f".    0    0    0  {name} : {value}" for name, value in facts.items()),
    ]
    lines.append(f"# typ {COLUMNS} size offset")
    with (folder / "raw.data").open("wb") as file:
        for kind, attributes, samples in vectors:
            values = [({"sign": 1} | attributes).get(name, 0) for name in COLUMNS.split()]
            lines.append(f"  {kind} {' '.join(map(str, values))} {8 * len(samples)} {file.tell()}")
            file.write(samples.astype("<c8").tobytes())
    (folder / "raw.list").write_text("\r\n".join([*lines, "# === END OF DATA VECTOR INDEX ===", ""]))
    return folder / "raw.data"


def imaging(kspace, signs=(1,)):
    return [
        ("STD", {"ky": line - 12, "chan": 3 * coil, "sign": signs[line % len(signs)]}, samples)
        for line, coils in enumerate(kspace)
        for coil, samples in enumerate(coils)
    ]


def test_the_abdomen_is_whole_and_centred(dixon):
    images = main_images(dixon)
    assert [image.data.shape for image in images] == [(1, 1, 232, 320)] * 2
    for pixels in (image.data[0, 0] for image in images):
        body = np.flatnonzero(pixels[:, 100:220].mean(axis=1) > 0.05 * pixels.max())
        assert 20 < body[0] < 50 < 200 < body[-1] < 225
        assert pixels[:15].mean() < 0.25 * pixels[60:180, 80:240].mean()


def test_what_the_list_lacks_is_said_and_no_place_is_claimed(dixon, tmp_path):
    said = mrdnode("recon", dixon, "-o", tmp_path / "bare.nii").err
    assert all(f"--header {answer.partition('=')[0]}=" in said for answer in ANSWERS)
    assert nibabel.load(tmp_path / "bare.nii").header["sform_code"] == 0
    assert "field of view" in mrdnode("check", dixon).out
    said = mrdnode("recon", dixon, "-o", tmp_path / "told.nii", *(f"--header={answer}" for answer in ANSWERS)).err
    told = nibabel.load(tmp_path / "told.nii")
    assert "warning" not in said
    assert (told.header["sform_code"], told.affine[2, 3]) == (1, 30)
    assert told.header.get_zooms()[:3] == pytest.approx((470.7 / 320, 341.3 / 232, 8))
    assert np.array_equal(told.dataobj, nibabel.load(tmp_path / "bare.nii").dataobj)


def test_directions_that_are_not_at_right_angles_are_refused(dixon):
    assert "right angles" in refusal(
        "recon", dixon, "-o", "x.h5", "--header=read_dir=[1,0,0]", "--header=phase_dir=[1,1,0]"
    )


@pytest.mark.parametrize(
    ("x_range", "y_range"), [((-16, 15), (-24, -1)), ((-11, 20), (-15, 8)), ((19, -12), (-12, 11))]
)
def test_the_image_is_the_part_of_the_forward_transform_that_the_ranges_name(tmp_path, x_range, y_range):
    kspace = phantom_kspace(SHAPE, 2)
    spectrum = np.linalg.norm(np.fft.fft2(np.fft.ifftshift(kspace, (0, 2)), axes=(0, 2), norm="ortho"), axis=1)
    rows, columns = (np.linspace(*each, size).astype(int) for each, size in zip((y_range, x_range), SHAPE, strict=True))
    (image,) = main_images(write_scan(tmp_path, imaging(kspace), x_range, y_range))
    turned = np.roll(spectrum[np.ix_(rows % 24, columns % 32)][::-1, ::-1], 1, (0, 1))  # through pixel N // 2
    assert correlation(image.data, turned) > 0.9999


def test_a_volume_is_centred_and_loses_its_oversampled_partitions(tmp_path):
    kspace = phantom_kspace((8, *SHAPE), 2) * (-1) ** np.arange(8)[:, None, None, None]
    vectors = [(kind, line | {"kz": kz - 4}, samples) for kz in range(8) for kind, line, samples in imaging(kspace[kz])]
    volume = {"number_of_encoding_dimensions": 3, "kz_range": "-4 3", "Z-resolution": 6, "Z_range": "-7 -2"}
    (image,) = main_images(write_scan(tmp_path, vectors, more=volume | {"kz_oversample_factor": 1.3333}))
    assert correlation(image.data, phantoms.picture((8, *SHAPE), 2)[1:7]) > 0.9999


def test_correction_vectors_take_out_the_ghost_and_the_receivers_profile(tmp_path):
    pixels = np.arange(32) - 16
    profile, ghost = 1 + pixels / 40, np.exp(1j * (1 + 0.05 * pixels))
    spectra = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(phantom_kspace(SHAPE, 2), 2)), 2) / profile
    spectra[1::2] /= ghost
    kspace = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(spectra, 2)), 2)
    corrections = [("FRX", {"chan": 3 * coil, "sign": sign}, profile) for sign in (1, -1) for coil in (0, 1)]
    corrections += [("PHX", {"sign": 1}, np.ones(32)), ("PHX", {"sign": -1}, ghost)]
    result = api.reconstruct(write_scan(tmp_path, corrections + imaging(kspace, (1, -1))))
    assert correlation(result.array().data, phantoms.picture(SHAPE, 2)) > 0.999
    assert any("look for a ghost" in warning for warning in result.warnings)


def test_noise_whitens_and_rejected_lines_are_left_out(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 4000)).view(complex) * [[1], [5]]
    vectors = [("NOI", {"chan": 3 * coil}, samples) for coil, samples in enumerate(noise)]
    vectors += [("REJ", {"chan": 3 * coil}, np.full(32, 1e3)) for coil in (0, 1)]
    raw = api.read(write_scan(tmp_path, vectors + imaging(np.ones((24, 2, 32)))))
    assert np.abs(raw.data).mean(axis=(0, 2)) == pytest.approx([1, 0.2], abs=0.04)
    assert "left out 2 vectors of type REJ" in raw.notes


def test_an_oversampled_line_as_long_as_the_image_is_wide_keeps_its_field_of_view(tmp_path):
    (image,) = main_images(write_scan(tmp_path, imaging(phantom_kspace(SHAPE, 1)), oversampling=2))
    assert correlation(image.data[0, 0, :, ::2], phantoms.picture(SHAPE)[:, 8:24]) > 0.99


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Y-direction SENSE factor           :    1.0000", "Y-direction SENSE factor : 2.0000", "SENSE scan"),
        ("ky_range                           :   -68", "ky_range : 0", "radial or spiral"),
        ("ky    kz    n.a.", "kx    ky    kz", "spectroscopy"),
        ("END OF DATA VECTOR INDEX", "", "dixon.list is cut short"),
        ("3008 3931456", "3008 931456", "may be of another scan"),
        ("3008 640704", "3008", "damaged line"),
    ],
)
def test_a_list_that_cannot_be_followed_gives_the_cause(dixon, old, new, cause):
    edit(dixon.with_suffix(".list"), old, new)
    assert cause in refusal("info", dixon)


def test_a_list_in_capitals_or_missing_and_data_that_are_cut_short(dixon):
    description = dixon.with_suffix(".list").rename(dixon.with_name("DIXON.LIST"))
    dixon.write_bytes(dixon.read_bytes()[: 637_696 + 41 * 3008])
    assert "cut short" in refusal("info", description)
    assert "10 imaging" in mrdnode("info", dixon, "--partial").out
    description.unlink()
    assert "needs dixon.list beside it" in refusal("info", dixon)


def test_it_can_be_sent_to_a_server(dixon, node, tmp_path):
    said = mrdnode("send", dixon, "--to", node, "-o", tmp_path / "images.h5").err
    assert "wrote 2 images" in said
    assert "does not state the field of view" in said
