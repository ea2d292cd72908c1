import io
import json
import re
import struct

import numpy as np
import pytest

from mrdnode.formats.mrd import wire
from mrdnode.node import reconstruct
from support import phantoms
from support.commands import mrdnode, refusal
from support.gadgetron import v1
from support.network import config, counted, talk
from support.scans import cartesian_scan, ismrmrd, pixels, xsd

TRUTH = phantoms.picture((24, 32), 2)


def decoded(raw):
    return list(wire.Decoder(io.BytesIO(raw).readinto, "it"))


def images(node, raw):
    return [reply for reply in talk(node, raw) if isinstance(reply, ismrmrd.Image)]


@pytest.fixture(scope="module")
def plain(data):
    """The unitary transform of the recordings' samples."""
    with ismrmrd.Dataset(str(data / "wire" / "shepp-logan-32.h5"), mode="r") as file:
        kspace = np.array([file.read_acquisition(line).data for line in range(1, 33)])
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (0, 2)), axes=(0, 2), norm="ortho"), (0, 2))
    return np.linalg.norm(coils, axis=1)[:, 16:48]


@pytest.mark.parametrize("name", ["config-file", "compressed-nhlbi", "compressed-zfp"])
def test_gadgetrons_default(node, data, plain, name):
    (image,) = images(node, (data / "wire" / f"gadgetron-client-{name}.bin").read_bytes())
    assert (image.data.dtype, image.image_series_index, image.image_index) == (np.float32, 0, 1)
    assert phantoms.error(image.data, plain) < (1e-6 if name == "config-file" else 2e-3)


def test_a_config_in_xml_and_its_conversion(node, data, plain, tmp_path):
    (image,) = images(node, (data / "wire" / "gadgetron-client-config-text.bin").read_bytes())
    assert phantoms.correlation(image.data, plain) > 0.99
    assert image.data.max() > 5 * plain.max()
    (tmp_path / "ours.yaml").write_text(mrdnode("chains", "--convert", data / "wire" / "config-text.xml").out)
    assert np.array_equal(reconstruct(data / "wire" / "shepp-logan-32.h5", tmp_path / "ours.yaml")[0].data, image.data)


@pytest.mark.parametrize("name", ["fire-client", "fire-client-json-config"])
def test_fires_simplefft(node, data, plain, name):
    (image,) = images(node, (data / "wire" / f"{name}.bin").read_bytes())
    assert image.data.dtype == np.int16
    assert np.abs(image.data - plain / plain.max() * 4095).max() < 0.51
    assert [float(value) for value in image.meta["ImageRowDir"]] == [1, 0, 0]


def test_a_query(node, data):
    raw = talk(node, (data / "wire" / "gadgetron-client-query.bin").read_bytes(), parse=False)
    assert re.fullmatch(rb"\x07\0.{8}\x05\0{7}4\.\d\.\d\x04\0", raw, re.DOTALL)
    stream = cartesian_scan().stream()
    replies = decoded(talk(node, stream[:-2] + wire.encode(wire.Query(9, "what?")) + stream[-2:], parse=False))
    assert [(reply.tag, reply.text) for reply in replies if isinstance(reply, wire.Response)] == [(9, "Unknown query")]


def test_the_real_scan_with_its_g_factor_and_snr(data):
    result = reconstruct(data / "raw" / "siemens-grappa-r3.h5", "Generic_Cartesian_Grappa_SNR.xml")
    main, g_factor, snr = (pixels(result, series).astype(float) for series in (1, 20, 300))
    bright = snr > 0.5 * snr.max()
    assert 90 < np.median(g_factor[bright]) < 300
    assert np.median(main[bright] / snr[bright] * 100 / g_factor[bright]) == pytest.approx(1, rel=0.3)


def test_version_1_with_references_and_a_gadget_that_we_lack(node, tmp_path):
    text = v1(("GenericReconCartesianFFT", {"mask": 9}), ("Extract", {"extract_mask": "mask@GenericReconCartesianFFT"}))
    assert [image.image_series_index for image in images(node, counted(2, text) + cartesian_scan().stream())] == [
        1,
        3001,
    ]
    (tmp_path / "ai.xml").write_text(v1(("SimpleRecon", {}), ("CmrStrain", {})))
    assert "CmrStrainGadget" in refusal("chains", "--convert", tmp_path / "ai.xml")


def with_parameters(name, **parameters):
    scan = cartesian_scan()
    data = scan.stream()[6 + len(scan.xml) :]
    return config(name) + counted(3, scan.xml) + counted(5, json.dumps({"parameters": parameters}) + "\0") + data


def test_openrecon_parameters(node):
    raw = with_parameters(
        "openrecon", config="simplefft", customconfig="cartesian", compress_coils__coils="1", freetext="x"
    )
    assert any("1 of 2 coils" in reply for reply in talk(node, raw) if isinstance(reply, str))
    assert phantoms.error(images(node, with_parameters("openrecon"))[0].data, TRUTH) < 1e-5
    assert "names a file" in talk(node, with_parameters("hypr", composite__mask_file="mask.png"))[-1]


def test_images_as_input(node):
    scan, image = cartesian_scan(), ismrmrd.Image.from_array(np.arange(12, dtype=np.int16).reshape(3, 4))
    image.meta["IceMiniHead"], out = "kept", io.BytesIO()
    image.serialize_into(out.write)
    (inverted,) = images(
        node, config("invertcontrast") + counted(3, scan.xml) + struct.pack("<H", 1022) + out.getvalue() + wire.CLOSE
    )
    assert inverted.data.ravel() == pytest.approx(np.linspace(4095, 0, 12), abs=0.5)
    assert inverted.meta["IceMiniHead"] == "kept"


def test_noise_is_kept_by_measurement_id_and_matched_by_coil_name(node):
    def described(scan, identity, names, cited=()):
        scan.header.measurementInformation = xsd.measurementInformationType(
            measurementID=identity,
            patientPosition=xsd.patientPositionType.HFS,
            measurementDependency=[
                xsd.measurementDependencyType(dependencyType="Noise", measurementID=each) for each in cited
            ],
        )
        labels = [xsd.coilLabelType(coilNumber=number, coilName=name) for number, name in enumerate(names)]
        scan.header.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(coilLabel=labels)
        return scan

    noise, inline, identity = (
        described(cartesian_scan(), "../1_2_7", "ba"),
        described(cartesian_scan(), None, "ab"),
        "../1_2_7",
    )
    noise.items = []
    noise.add_noise(np.random.default_rng(0), np.array([[0.1], [0.4]]), 2)
    for readout in noise.items:
        inline.items.insert(0, inline.add(readout.data[::-1], flags=[19]))
        inline.items.pop()
    question = (
        counted(2, v1(("NoiseSummary", {"noise_file": f"GadgetronNoiseCovarianceMatrix_{identity}"}))) + wire.CLOSE
    )
    assert [report.meta for report in decoded(talk(node, question, parse=False))] == [{"status": "failed"}]
    assert not images(node, config("default_measurement_dependencies.xml") + noise.stream())
    (report,) = decoded(talk(node, question, parse=False))
    assert float(report.meta["max_sigma"]) == pytest.approx(0.4 * 2**0.5, rel=0.05)
    for cited in (identity, "7"):
        (image,) = images(node, described(cartesian_scan(), "../1_2_9", "ab", [cited]).stream())
        assert phantoms.error(image.data, pixels(inline.reconstruct())) < 1e-3
