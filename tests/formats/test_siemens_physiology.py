"""Waveforms from a .dat file: real readouts, between packets laid out as siemens_to_ismrmrd and twixtools read them."""

import struct

import numpy as np
import pytest

from mrdnode import reconstruct
from mrdnode.core import Acquisitions, Waveform
from mrdnode.formats.sources import open_source
from support.commands import mrdnode

twixtools = pytest.importorskip("twixtools")

START, BEAT_TICKS, PACKET_TICKS = 22_000_000, 320, 40
SYNCDATA = 1 << 5


def ecg(ticks):
    return np.rint(2048 + 1500 * np.exp(-(((ticks + BEAT_TICKS // 2) % BEAT_TICKS - BEAT_TICKS // 2) ** 2) / 30))


def packet(tick, xa=False, marked=True):
    """The ECG at 400 Hz, the pulse at 200 Hz and the breath at 50 Hz. Durations count in 0.1 ms."""
    ticks = tick + np.arange(PACKET_TICKS)
    beats = (ticks % BEAT_TICKS == 0) * marked
    channels = [(0, ecg(ticks), beats), (1, 4095 - ecg(ticks), 0), (4, ticks[::2] % 4096, 0), (5, ticks[::8] // 8, 0)]
    body = struct.pack("<4I", 0, START + tick, 0, 25 * PACKET_TICKS | xa << 24)
    for number, values, marks in channels + [(8, 2 * beats, 0)] * xa:
        body += struct.pack("<2I", number if xa else 0x01010000 + (number << 16), 25 * PACKET_TICKS // len(values))
        body += (values + (0 if xa else marks << 16)).astype("<u4").tobytes()
    return body + struct.pack("<I", 0xFFFFFFFF if xa else 0x01FF0000)


class Twix:
    """A real file, whose blocks can be put together anew."""

    def __init__(self, path):
        self.whole, (scan,) = path.read_bytes(), twixtools.read_twix(str(path), verbose=False, parse_pmu=False)
        self.lines = [self.whole[block.mem_pos : block.mem_pos + block.dma_len] for block in scan["mdb"]]
        self.start, self.is_vb = int(scan["mdb"][0].mem_pos), "raidfile_hdr" not in scan

    def sync(self, body, name=b"PMUData"):
        header = bytearray(128 if self.is_vb else 192)
        struct.pack_into("<I", header, 0, len(header) + 60 + len(body))
        struct.pack_into("<Q", header, 20 if self.is_vb else 40, SYNCDATA)
        return header + struct.pack("<I52sI", len(body), name, 0) + body

    def line(self, number, tick, gain):
        line = bytearray(self.lines[number])
        struct.pack_into("<2I", line, 12, START + tick, 2**30)  # The scanner saw no trigger.
        struct.pack_into("<Q", line, 40, 0)
        np.frombuffer(line, np.complex64, offset=192).reshape(2, -1)[:, 4:] *= gain
        return line

    def save(self, path, blocks, software=b"syngo MR E11"):
        end = self.whole[self.start + sum(map(len, self.lines)) :]
        head = self.whole[: self.start].replace(b'"syngo MR E11" ', b'"%s"' % software + b" " * (13 - len(software)))
        path.write_bytes(head + b"".join(blocks) + end)
        return path


@pytest.fixture(scope="module")
def gre(data):
    return Twix(data / "twix" / "gre.dat")


def read(path):
    with open_source(path) as source:
        header, messages = source.header()[0], list(source.messages)
    readouts = sum(len(message) for message in messages if isinstance(message, Acquisitions))
    waveforms = [message for message in messages if isinstance(message, Waveform)]
    return header, readouts, waveforms, " ".join(remark.text for remark in source.remarks)


@pytest.mark.parametrize("software", [b"syngo MR B19", b"syngo MR E11", b"syngo MR XA30"])
def test_each_signal_comes_with_its_rate_and_triggers(data, gre, tmp_path, software):
    twix = Twix(data / "pulseq-scans" / "epi.dat") if b"B19" in software else gre
    body = packet(300, xa=b"XA" in software)
    blocks = [twix.sync(body, b"PMULearnPhase"), twix.lines[0], twix.sync(bytes(64), b"Other"), twix.sync(body)]
    header, readouts, waveforms, remarks = read(twix.save(tmp_path / "in.dat", blocks + twix.lines[1:3], software))
    assert (readouts, remarks) == (3, "")
    facts = [each.header[["waveform_id", "time_stamp", "sample_time_us"]].item() for each in waveforms]
    assert [fact[0] for fact in facts[:3]] == [5, 6, 7]
    assert facts[3:] == [(0, START + 300, 2500), (1, START + 300, 5000), (2, START + 300, 20_000)]
    ticks = np.arange(300, 340)
    assert np.array_equal(waveforms[3].data, [ecg(ticks), 4095 - ecg(ticks), ticks == 320])
    assert np.array_equal(waveforms[5].data, [ticks[::8] // 8, [0] * 5])
    assert [entry.waveformType.value for entry in header.waveformInformation[:3]] == ["ecg", "pulse", "respiratory"]


@pytest.mark.parametrize(
    ("body", "software", "said"),
    [(packet(0)[:100], b"syngo MR E11", "damaged"), (bytes(200), b"syngo MR XA61", "XA61 cannot be read")],
    ids=["damaged", "XA61"],
)
def test_packets_that_cannot_be_read_are_named_and_cost_no_readout(gre, tmp_path, body, software, said):
    _, readouts, waveforms, remarks = read(gre.save(tmp_path / "in.dat", [gre.sync(body), *gre.lines[:3]], software))
    assert (readouts, waveforms) == (3, [])
    assert said in remarks


@pytest.mark.slow
@pytest.mark.parametrize("marked", [True, False], ids=["by the marks", "by the R waves"])
def test_a_cine_is_gated_by_the_ecg_in_the_file(gre, tmp_path, marked):
    """Each beat reads ten lines in each of its quarters, and the phantom dims from one quarter to the next."""
    gains, blocks = (1, 0.8, 0.6, 0.4), []
    for tick in range(-BEAT_TICKS, 17 * BEAT_TICKS):
        beat, since = divmod(tick, BEAT_TICKS)
        if tick % PACKET_TICKS == 0:
            blocks.append(gre.sync(packet(tick + BEAT_TICKS, marked=marked)))
        if 0 <= beat < 16 and since % 8 == 4:
            blocks.append(gre.line(10 * beat + since // 8 % 10, tick + BEAT_TICKS, gains[since // 80]))
    path = gre.save(tmp_path / "cine.dat", blocks)
    images = reconstruct(path, "cine", settings={"gating_sort.phases": 4}).images
    levels = np.array([image.data.sum() for image in images])
    assert levels / levels[0] == pytest.approx(gains, abs=0.02)
    mrdnode("convert", path, "-o", tmp_path / "out.h5", "--anonymize")
    assert len(read(tmp_path / "out.h5")[2]) == 3 * 18 * BEAT_TICKS // PACKET_TICKS
    mrdnode("check", tmp_path / "out.h5")
