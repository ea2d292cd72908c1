import re

import numpy as np
import pytest

import mrdnode as api
from mrdnode.core import Image, Space
from mrdnode.core.standard import ACQUISITION_HEADER
from mrdnode.formats.mrd.anonymous import Anonymizer
from mrdnode.formats.mrd.header import read_header
from support import phantoms
from support.commands import mrdnode
from support.scans import cartesian_scan, full_header, pixels, xsd


def test_of_all_that_the_schema_has_no_text_or_date_is_left():
    header = read_header(full_header())[0]
    xml = Anonymizer().header(header)
    assert not re.search(rb"ZZ|Jane|WlogSm|1970|19:12|<userParameter[LDSB]", xml)
    left = xsd.CreateFromDocument(xml)
    assert (left.subjectInformation, left.studyInformation, left.userParameters) == (None, None, None)
    assert left.measurementInformation.initialSeriesNumber is None
    assert (left.encoding[0].reconSpace, left.sequenceParameters.TE) == (header.encoding[0].reconSpace, [47])


def test_a_file_full_of_personal_details(data, tmp_path):
    said = mrdnode("convert", data / "faults" / "personal.stream", "-o", tmp_path / "out.stream", "--anonymize").err
    written = (tmp_path / "out.stream").read_bytes()
    assert not re.search(rb"ZZ|Jane|1970|424242|4711|>53<|77\.7|1\.8<|991|1714989600", written)
    assert (777001).to_bytes(4, "little") not in written
    assert all(name in said for name in ("DOB", "Weight", "sequence_type", "waveformName", "coilName", "ImageLabel"))
    assert "ZZ" not in said


def test_the_user_adds_to_the_list(tmp_path):
    scan = cartesian_scan().made_by("Siemens of Jane's ward")
    scan.header.subjectInformation = xsd.subjectInformationType(patientName="Jane", patientWeight_kg=70)
    scan.header.userParameters = xsd.userParametersType(
        userParameterLong=[xsd.userParameterLongType(name=name, value=1) for name in ("Age", "wip[3]", "VENC_0")],
        userParameterString=[xsd.userParameterStringType(name="Nucleus", value="31P of Jane")],
    )
    scan.items[0].user_int[:], scan.items[0].user_float[0] = range(1, 9), 6
    keep = ["--keep", "patientWeight_kg", "--keep", "wip*", "--keep", "user_float", "--keep", "typo"]
    said = mrdnode("convert", scan.save(tmp_path / "raw"), "-o", tmp_path / "out.h5", "--anonymize", *keep).err
    raw = api.read(tmp_path / "out.h5", stored=True)
    assert raw.header.subjectInformation == xsd.subjectInformationType(patientWeight_kg=70)
    assert [each.name for each in raw.header.userParameters.userParameterLong] == ["wip[3]", "VENC_0"]
    assert raw.header.userParameters.userParameterString[0].value == "31P"
    assert raw.header.acquisitionSystemInformation.systemVendor == "Siemens"
    assert (raw.headers["user_int"][0].tolist(), raw.headers["user_float"][0, 0]) == ([0] * 7 + [8], 6)
    assert "--keep typo names nothing" in said


def test_a_listed_attribute_cannot_carry_text():
    meta = {"WindowCenter": "Jane", "WindowWidth": "12", "ImageType": ["NORM", "Jane"], "Metabolite": "NAA Jane"}
    headers = np.frombuffer(bytes(cartesian_scan().items[0].getHead()), ACQUISITION_HEADER)
    image = Image.from_readouts(np.ones((2, 2), np.float32), headers, Space((1, 2, 2), (1, 2, 2)), **meta)
    assert Anonymizer().image(image).meta == {"WindowWidth": "12", "ImageType": "NORM"}


def test_coils_are_still_matched_with_those_of_a_noise_scan(tmp_path):
    scan, noise = cartesian_scan(coils=2).made_by("V"), cartesian_scan(coils=2).made_by("V")
    noise.items.clear()
    noise.add(phantoms.complex_noise(np.random.default_rng(0), 2, 256) * [[1], [9]], flags=[19])
    for each, name, order in ((scan, "scan", "ab"), (noise, "noise", "ba")):
        labels = [xsd.coilLabelType(coilNumber=number, coilName=coil) for number, coil in enumerate(order)]
        each.header.acquisitionSystemInformation.coilLabel = labels
        mrdnode("convert", each.save(tmp_path / name), "-o", tmp_path / f"{name}.h5", "--anonymize")
    plain, anonymous = (
        pixels(api.reconstruct(tmp_path / f"scan{ending}", noise=tmp_path / f"noise{ending}")) for ending in ("", ".h5")
    )
    assert np.array_equal(plain, anonymous)


def assert_same_pixels(raw, folder):
    mrdnode("convert", raw, "-o", folder / "anonymous.stream", "--anonymize")
    plain, anonymous = (api.reconstruct(each) for each in (raw, folder / "anonymous.stream"))
    assert len(plain) == len(anonymous) > 0
    assert all(np.array_equal(one.data, other.data) for one, other in zip(plain.images, anonymous.images, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "siemens/converted-epi.h5",
        "reported/spiral_from_header.h5",
        "reported/retro_cine.h5",
        "reported/csi.h5",
        "real/press-brain.h5",
    ],
)
def test_real_scans_give_the_same_pixels(data, tmp_path, name):
    assert_same_pixels(data / name, tmp_path)
