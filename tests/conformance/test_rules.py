"""Every rule that a file or stream can break, with a planted fault."""

import json
import re
import struct
import xml.etree.ElementTree as ET

import h5py
import numpy as np
import pytest

from mrdnode.conformance.files import check_file
from mrdnode.conformance.findings import Findings, rules
from mrdnode.core import DataError
from mrdnode.node import reconstruct
from support.commands import mrdnode
from support.network import config, counted
from support.scans import RawScan, cartesian_lines, ismrmrd, pixels, xsd

AXES = {"read_dir": (0, 1, 0), "phase_dir": (1, 0, 0), "slice_dir": (0, 0, -1)}
SCHEMA = "/usr/share/ismrmrd/schema/ismrmrd.xsd"


class Clean(RawScan):
    def __init__(self):
        super().__init__((20, 8), step_1=20, slice=1)
        self.header.sequenceParameters = xsd.sequenceParametersType(TR=[5.0])
        self.encoding, self.replacements = self.header.encoding[0], []
        for line, data in enumerate(cartesian_lines((20, 8), 2)):
            self.add(
                data,
                flags=[25] * (line == 19),
                step_1=line,
                sample_time_us=5,
                acquisition_time_stamp=100 + line,
                **AXES,
            )
        self.readouts = list(self.items)
        for stamp in (100, 110):
            self.add_waveform(np.ones((2, 3)), 0, stamp, 2500)
        self.images = [
            ismrmrd.Image.from_array(np.ones((3, 4), np.float32), image_type=1, field_of_view=(8, 6, 1), **AXES)
            for _ in "ab"
        ]

    @property
    def xml(self):
        text = super().xml
        for old, new in self.replacements:
            assert old in text
            text = text.replace(old, new, 1)
        return text

    def save(self, path):
        super().save(path)
        with ismrmrd.Dataset(str(path)) as file:
            for image in self.images:
                file.append_image(f"image_{id(image)}", image)
        return path


def found(path, **options):
    check_file(str(path), findings := Findings(), **options)
    return {finding.rule.id for finding in findings.of("error", "warning", "note")}


def assign(target, **values):
    for name, value in values.items():
        setattr(target, name, value)


def each(**values):
    return lambda scan: [assign(readout, **values) for readout in scan.readouts]


def one(**values):
    return lambda scan: assign(scan.readouts[3], **values)


def xml(old, new):
    return lambda scan: scan.replacements.append((old.encode(), new.encode("latin-1")))


def image(**values):
    return lambda scan: assign(scan.images[1], **values)


def trajectory(columns, k_of_line):
    def plant(scan):
        for line, readout in enumerate(scan.readouts):
            readout.resize(8, 2, columns)
            readout.traj[:] = k_of_line(line)
            readout.traj[:, 0] = np.linspace(-0.5, 0.4, 8)

    return plant


def shuffle(scan):
    for readout, line in zip(scan.readouts, np.random.default_rng(0).permutation(20), strict=True):
        readout.idx.kspace_encode_step_1 = line


def siemens(plant=id):
    def planted(scan):
        scan.header.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(systemVendor="Siemens")
        plant(scan)

    return planted


def user(place, value, readouts):
    for readout in readouts:
        readout.idx.user[place] = value


def one_more(**values):
    """A readout of line 0, before the others."""

    def plant(scan):
        scan.add(np.ones((2, 8)), **values, **AXES)
        scan.items.insert(0, scan.items.pop())

    return plant


def second_image(scan):
    one_more(sample_time_us=5)(scan)
    user(0, 1, scan.items[:1])


def epi_described(scan):
    names = ("numSamples", "dwellTime", "numberOfNavigators", "etl")
    entries = [xsd.userParameterLongType(name=name, value=5) for name in names]
    description = xsd.trajectoryDescriptionType(identifier="ConventionalEPI", userParameterLong=entries)
    scan.encoding.trajectoryDescription = description


def multiband(scan):
    factor = xsd.accelerationFactorType(kspace_encoding_step_1=1, kspace_encoding_step_2=1)
    scan.encoding.parallelImaging = xsd.parallelImagingType(accelerationFactor=factor, multiband=TWO_BANDS)


def noise_at_the_images_dwell(scan):
    each(sample_time_us=9)(scan)
    scan.add(np.ones((2, 8)), flags=[19], sample_time_us=9)


TWO_BANDS = xsd.multibandType(
    spacing=[xsd.multibandSpacingType(dZ=[60.0])],
    deltaKz=0.5,
    multiband_factor=2,
    calibration=xsd.multibandCalibrationType.OTHER,
    calibration_encoding=0,
)
IN_THE_SCAN = {
    "header.spatial-sign": siemens(),
    "header.epi-as-cartesian": epi_described,
    "header.epi-description": xml("cartesian", "epi"),
    "header.multiband": multiband,
    "readout.segment": siemens(
        lambda scan: (
            assign(scan.encoding.encodingLimits, segment=xsd.limitType()),
            assign(scan.readouts[3].idx, segment=1),
        )
    ),
    "readout.centre-line": siemens(lambda scan: user(5, 7, scan.readouts)),
    "readout.user-counters": second_image,
    "readout.in-scan-noise": siemens(noise_at_the_images_dwell),
    "readout.correction-echo": one_more(flags=[23, 24, 28], sample_time_us=5),
    "readout.low-gain": siemens(one(flags=1 << 28)),
    "readout.ungated": lambda scan: scan.readouts[3].physiology_time_stamp.__setitem__(0, 10**7),
    "header.xml": xml("</TR>", "</TR><sequence_type>A&B</sequence_type>"),
    "header.namespace": xml(' xmlns="http://www.ismrm.org/ISMRMRD"', ""),
    "header.unknown": xml("<TR>", "<colour/><TR>"),
    "header.missing": xml("<trajectory>cartesian</trajectory>", ""),
    "header.repeated": xml("<z>1</z>", "<z>1</z><z>1</z>"),
    "header.order": xml("<TR>", "<TE>1</TE><TR>"),
    "header.value": xml("cartesian", "Cartesian"),
    "header.limits": lambda scan: assign(scan.encoding.encodingLimits, set=xsd.limitType(minimum=1, maximum=0)),
    "header.centre": lambda scan: assign(scan.encoding.encodingLimits.kspace_encoding_step_1, center=30),
    "header.matrix": lambda scan: assign(scan.encoding.encodedSpace.matrixSize, y=16),
    "header.coverage": lambda scan: assign(scan.encoding.encodedSpace.matrixSize, y=40),
    "header.field-of-view": lambda scan: assign(scan.encoding.reconSpace.fieldOfView_mm, x=0.016),
    "header.frequency": xml("127730000", "128"),
    "header.timing": xml("<TR>5.0", "<TR>0.005"),
    "header.dependency": xml(
        "<experimentalC",
        "<measurementInformation><patientPosition>HFS</patientPosition><measurementDependency><dependencyType>Noise"
        "</dependencyType><measurementID>1</measurementID></measurementDependency></measurementInformation><experimentalC",
    ),
    "readout.version": one(version=0),
    "readout.empty": lambda scan: scan.add(np.ones((2, 1)), flags=[19], sample_time_us=5),
    "readout.channels": one(available_channels=1),
    "readout.receivers": lambda scan: scan.readouts[3].resize(8, 1, 0),
    "readout.encoding-space": one(encoding_space_ref=1),
    "readout.counter": lambda scan: assign(scan.readouts[3].idx, slice=1),
    "readout.centre": one(center_sample=8),
    "readout.discard": one(discard_pre=5, discard_post=3),
    "readout.dwell": one(sample_time_us=5e-6),
    "readout.noise-dwell": lambda scan: scan.add(np.ones((2, 8)), flags=[19], sample_time_us=9),
    "readout.flags": one(flags=1 << 40),
    "readout.compressed": one(flags=1 << 53),
    "readout.no-flags": each(flags=0),
    "readout.after-last": one(flags=1 << 24),
    "readout.reference-only": one_more(flags=[20], sample_time_us=5),
    "readout.not-finite": lambda scan: scan.readouts[3].data.fill(np.nan),
    "readout.no-trajectory": xml("cartesian", "radial"),
    "readout.trajectory-range": trajectory(2, lambda line: line - 10),
    "readout.trajectory-columns": trajectory(3, lambda line: line / 20 - 0.5),
    "readout.trajectory-lines": trajectory(2, lambda line: 0.5 - line / 20),
    "readout.no-directions": one(**dict.fromkeys(AXES, (0, 0, 0))),
    "readout.directions": one(read_dir=(0.6, 0.8, 0)),
    "readout.time-order": one(acquisition_time_stamp=7),
    "readout.line-order": shuffle,
    "readout.repeated-line": lambda scan: scan.items.insert(3, scan.readouts[3]),
    "readout.missing-lines": lambda scan: scan.items.pop(3),
    "readout.missing-images": lambda scan: assign(scan.encoding.encodingLimits.slice, maximum=1),
    "waveform.empty": lambda scan: assign(scan.items[-1], sample_time_us=0),
    "waveform.id": lambda scan: assign(scan.items[-1], waveform_id=16),
    "waveform.time-order": lambda scan: assign(scan.items[-1], time_stamp=3),
    "image.type": image(image_type=5),
    "image.no-type": image(image_type=0),
    "image.empty": image(field_of_view=(0, 0, 0)),
    "image.not-finite": lambda scan: scan.images[1].data.fill(np.inf),
    "image.no-directions": image(**dict.fromkeys(AXES, (0, 0, 0))),
    "image.directions": image(read_dir=(0, 2, 0)),
    "image.series": lambda scan: scan.images.append(
        ismrmrd.Image.from_array(np.ones((2, 2), np.float32), image_type=1, field_of_view=(8, 6, 1), **AXES)
    ),
    "image.meta-value": lambda scan: scan.images[1].meta.update(WindowWidth="wide"),
    "file.empty": lambda scan: assign(scan, items=[], images=[]),
}


def edit_row(name, field, value):
    def plant(group):
        row = group[name][1]
        row[field] = value
        group[name][1] = row

    return plant


def retype(change):
    def plant(group):
        rows = group.pop("data")[:]
        head = change([(name, rows.dtype["head"][name]) for name in rows.dtype["head"].names])
        group["data"] = rows.astype([("head", head), *((name, rows.dtype[name]) for name in ("traj", "data"))])

    return plant


def first_series(group):
    return next(group[name] for name in group if name.startswith("image"))


IN_THE_FILE = {
    "file.format": lambda group: group.file.pop("dataset"),
    "file.no-header": lambda group: group.pop("xml"),
    "file.images-alone": lambda group: (group.pop("xml"), group.pop("data")),
    "file.group": lambda group: group.file.move("dataset", "scan"),
    "file.type": retype(lambda fields: [("version", "<u4"), *fields[1:]]),
    "file.padding": retype(lambda fields: np.dtype(fields, align=True)),
    "file.lengths": lambda group: first_series(group)["header"].resize(0, axis=0),
    "readout.size": edit_row("data", "data", np.ones(5, np.float32)),
    "waveform.size": edit_row("waveforms", "data", np.ones(5, np.uint32)),
    "image.meta": lambda group: first_series(group)["attributes"].__setitem__(0, "{}"),
}
LATE = Clean()
LATE.readouts[3].acquisition_time_stamp = 7
IN_THE_STREAM = {
    "stream.framing": lambda raw: raw[:-9],
    "stream.no-close": lambda raw: raw[:-2],
    "stream.after-close": lambda raw: raw + b"more",
    "stream.order": lambda raw: raw[:-2] + config("late") + raw[-2:],
    "stream.time-order": lambda raw: LATE.stream(),
    "header.nul": lambda raw: counted(3, Clean().xml + b"\0") + raw[6 + struct.unpack("<I", raw[2:6])[0] :],
}
# What a planted fault cannot help tripping as well.
ALSO = {
    "header.missing": {"readout.no-trajectory"},
    "header.limits": {"readout.counter"},
    "readout.counter": {"readout.missing-lines"},
    "readout.encoding-space": {"readout.missing-lines"},
    "file.type": {"file.padding"},
    **{f"readout.{name}": {"header.spatial-sign"} for name in ("segment", "centre-line", "in-scan-noise", "low-gain")},
}


def test_every_rule_has_a_planted_fault():
    elsewhere = {
        "file.damaged",
        "header.schema",
        "stream.no-config",
        *(name for name in rules() if name.startswith("server.")),
    }
    assert {*IN_THE_SCAN, *IN_THE_FILE, *IN_THE_STREAM, *elsewhere} == set(rules())


def test_a_clean_scan_trips_none_even_across_midnight(tmp_path):
    scan = Clean()
    for number, readout in enumerate(scan.readouts):
        readout.acquisition_time_stamp = (34_559_990 + number) % 34_560_000
    (tmp_path / "stream").write_bytes(scan.stream())
    assert found(scan.save(tmp_path / "raw.h5")) == found(tmp_path / "stream") == set()


@pytest.mark.parametrize("rule", [*IN_THE_SCAN, *IN_THE_FILE, *IN_THE_STREAM])
def test_a_planted_fault_trips_its_rule(tmp_path, rule):
    scan, path = Clean(), tmp_path / "raw.h5"
    IN_THE_SCAN.get(rule, id)(scan)
    with h5py.File(scan.save(path), "r+") as file:
        IN_THE_FILE.get(rule, id)(file["dataset"])
    if rule in IN_THE_STREAM:
        path.write_bytes(IN_THE_STREAM[rule](scan.stream()))
    assert found(path) == {rule, *ALSO.get(rule, ())}


def test_a_truncated_file_and_a_schema(tool, tmp_path):
    scan = Clean()
    (tmp_path / "cut.h5").write_bytes(scan.save(tmp_path / "raw.h5").read_bytes()[:9000])
    assert found(tmp_path / "cut.h5") == {"file.damaged"}
    assert found(tmp_path / "raw.h5", schema=tool(SCHEMA)) == set()
    IN_THE_SCAN["header.order"](scan)
    assert found(scan.save(tmp_path / "bad.h5"), schema=tool(SCHEMA)) == {"header.order", "header.schema"}


def test_exit_status_and_the_three_reports(tmp_path):
    scan = Clean()
    each(version=0)(scan)
    raw = scan.save(tmp_path / "raw.h5")
    assert re.search(r"warning: readout.version at readout 0 \(20 times\).*Found: 0\n.*Mend", mrdnode("check", raw).out)
    report = json.loads(mrdnode("check", raw, "--strict", "--json", "--junit", tmp_path / "junit.xml", status=1).out)
    assert (report["passed"], [(each["rule"], each["count"]) for each in report["findings"]]) == (
        False,
        [("readout.version", 20)],
    )
    assert [failure.get("type") for failure in ET.parse(tmp_path / "junit.xml").iter("failure")] == ["readout.version"]
    one(center_sample=9)(scan)
    mrdnode("check", scan.save(tmp_path / "bad.h5"), status=1)


def test_the_validate_gadget(tmp_path):
    scan, chain = Clean(), tmp_path / "chain.yaml"
    chain.write_text("steps: [validate, include: cartesian]")
    assert not scan.reconstruct(chain).warnings
    IN_THE_SCAN["header.order"](scan)
    with pytest.raises(DataError, match=r"header\.order"):
        scan.reconstruct(chain)
    assert "header.order" in scan.reconstruct(chain, validate__fail_on="never").warnings[0]


@pytest.mark.parametrize(
    ("name", "defects"),
    [
        ("raw/siemens-grappa-r3.h5", "header.coverage readout.noise-dwell readout.reference-only header.dependency"),
        (
            "raw/lowfield-3d.mrd",
            "readout.no-flags readout.line-order header.missing header.frequency readout.trajectory-lines",
        ),
        (
            "raw/jemris-spiral.h5",
            "readout.trajectory-range readout.trajectory-columns readout.empty readout.dwell readout.no-directions",
        ),
        ("raw/koma-epi.mrd", "file.padding header.missing header.unknown header.field-of-view"),
        ("not-raw/protocol-only.h5", "readout.empty"),
        ("not-raw/gadgetron-images.h5", "file.group file.images-alone"),
        ("not-raw/mrd-v2-stream.mrd", "readout.counter header.frequency readout.no-directions"),
    ],
)
def test_the_known_defects_of_real_files(data, name, defects):
    assert set(defects.split()) <= found(data / name)


@pytest.mark.parametrize("name", ["siemens-grappa-r3.h5", "radial-phantom-29.h5", "radial-phantom-69.h5"])
def test_sound_real_files_pass(data, name):
    assert "0 errors, 0 warnings" in mrdnode("check", data / "raw" / name, "--strict").out


CONVERTED = "header.spatial-sign readout.ungated"
CONVERTED_EPI = f"{CONVERTED} readout.correction-echo readout.segment"


@pytest.mark.parametrize(
    ("name", "notes"),
    [
        ("siemens/converted-gre", CONVERTED),
        ("siemens/converted-partial-fourier", f"{CONVERTED} header.coverage readout.centre-line"),
        ("siemens/converted-raw-data-correction", f"{CONVERTED} readout.low-gain"),
        ("siemens/converted-epi", CONVERTED_EPI),
        ("siemens/converted-epi-default-stylesheet", f"{CONVERTED_EPI} header.epi-as-cartesian"),
        ("reported/user_counter", "readout.user-counters"),
        ("reported/multiband", "header.multiband readout.reference-only readout.segment"),
        ("reported/caipi_separate", "readout.reference-only"),
        ("reported/retro_cine", ""),
    ],
)
def test_the_converters_habits_are_notes_and_nothing_worse(data, name, notes):
    assert found(data / f"{name}.h5") == set(notes.split())


def test_a_siemens_file_is_checked_as_if_converted(data, tmp_path):
    pytest.importorskip("twixtools")
    assert "header.spatial-sign" in mrdnode("check", data / "siemens" / "in-scan-noise.dat").out
    mrdnode("convert", data / "siemens" / "in-scan-noise.dat", "-o", tmp_path / "raw.h5")
    assert found(tmp_path / "raw.h5") == {"header.spatial-sign", "readout.noise-dwell"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["koma-epi.mrd", "lowfield-3d.mrd"])
def test_repaired_files_open_in_the_ismrmrd_package_and_give_the_same_pixels(data, tmp_path, name):
    assert (
        "changed: measurementInformation.patientPosition"
        in mrdnode("convert", data / "raw" / name, "-o", tmp_path / "new.h5", "--repair").err
    )
    mrdnode("check", tmp_path / "new.h5")
    with ismrmrd.Dataset(str(tmp_path / "new.h5"), mode="r") as file:
        scan = (
            xsd.CreateFromDocument(file.read_xml_header()),
            [file.read_acquisition(n) for n in range(file.number_of_acquisitions())],
        )
    assert np.array_equal(pixels(reconstruct(scan)), pixels(reconstruct(data / "raw" / name)))
