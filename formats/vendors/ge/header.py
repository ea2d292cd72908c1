"""The fields of a P-file's header that a Cartesian scan needs. GE's names are kept, without `rdb_hdr_`."""

import struct
from typing import Any, NamedTuple

import numpy as np

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.standard import Array
from mrdnode.formats.vendors.raw_file import RawFile, not_covered
from mrdnode.formats.vendors.recognition import GE_LOGO_OFFSETS, GE_LOGOS

# The format, and the offset before and since revision 25.002.
_RAW_FIELDS = {
    "off_data": ("i", 1468, 4),
    "off_data_acq_tab": ("i", 1480, 16),
    "off_image": ("i", 1504, 40),
    "dacq_ctrl": ("H", 48, 124),
    "data_collect_type": ("H", 56, 132),
    "data_format": ("H", 58, 134),
    "npasses": ("h", 64, 140),
    "nslices": ("H", 68, 144),
    "nechoes": ("h", 70, 146),
    "nframes": ("h", 74, 150),
    "hnover": ("h", 78, 154),
    "frame_size": ("H", 80, 156),
    "point_size": ("h", 82, 158),
    "da_yres": ("h", 104, 180),
    "rc_xres": ("h", 106, 182),
    "start_rcv": ("h", 200, 264),
    "stop_rcv": ("h", 202, 266),
    "v_type": ("i", 296, 360),
    "ps_mps_freq": ("I", 424, 488),
    "data_collect_type1": ("i", 860, 796),
    "phase_scale": ("f", 868, 804),
    "te": ("i", 1212, 1148),
    "asset": ("i", 1312, 1248),
    "position": ("i", 1336, 1272),
    "entry": ("i", 1340, 1276),
    "etl": ("h", 1446, 1382),
}
_ECHO_TIMES = 1832  # 16 of them in seconds, since revision 25.002
_WIDE_NSLICES = (28.002, 3200)  # The revision since which it has 32 bits, and its offset.
_RAW_HEADER_BYTES = 4096
_OLDEST, _NEWEST = 11, 30


class _ImageOffsets(NamedTuple):
    dfov: int
    tr: int
    mr_flip: int
    psdname: int


_IN_IMAGE_HEADER = _ImageOffsets(304, 1056, 1412, 1632)  # since revision 20
_IN_OLDER_FILES = {
    11: _ImageOffsets(64536, 65024, 65244, 65374),
    12: _ImageOffsets(64536, 65024, 65244, 65374),
    14: _ImageOffsets(143924, 144572, 144928, 145132),
    15: _ImageOffsets(143924, 144572, 144924, 145132),
    16: _ImageOffsets(143972, 144620, 144972, 145180),
}
_SLTHICK, _VBW = 12, 48  # after dfov
_ENTRY_BYTES = range(40, 132, 4)  # An entry of the table of slices grew from revision to revision.


class PHeader:
    def __init__(self, file: RawFile) -> None:
        self._path = file.path
        self._bytes = self._start(file, _RAW_HEADER_BYTES)
        self.revision = round(self._at("f", 0), 3)
        if not _OLDEST <= self.revision < _NEWEST + 1 or int(self.revision) in (13, 17, 18, 19):
            big_endian = struct.unpack_from(">f", self._bytes)[0]
            raise not_covered(
                file.path, f"a P-file of revision {big_endian if 1 < big_endian < 9 else self.revision:g}"
            )
        self._newer = self._bytes.startswith(GE_LOGOS, GE_LOGO_OFFSETS[1])
        self._raw = {name: self._at(kind, offsets[self._newer]) for name, (kind, *offsets) in _RAW_FIELDS.items()}
        if self.revision >= _WIDE_NSLICES[0]:
            self._raw["nslices"] = self._at("I", _WIDE_NSLICES[1])
        self._bytes = self._start(file, max(self["off_data"], _RAW_HEADER_BYTES))
        since_20 = _ImageOffsets(*(self["off_image"] + offset for offset in _IN_IMAGE_HEADER))
        image = _IN_OLDER_FILES.get(int(self.revision), since_20)
        self.fov_mm: float = self._at("f", image.dfov)
        self.thickness_mm: float = self._at("f", image.dfov + _SLTHICK)
        self.half_bandwidth_khz: float = self._at("f", image.dfov + _VBW) if self.revision >= 20 else 0
        self.tr_ms: float = self._at("i", image.tr) / 1e3
        self.flip_deg: float = self._at("h", image.mr_flip)
        self.sequence: str = self._at("33s", image.psdname).partition(b"\0")[0].decode("latin-1").rpartition("/")[2]

    def __getitem__(self, name: str) -> Any:
        return self._raw[name]

    def _start(self, file: RawFile, count: int) -> bytes:
        if file.size < count:
            raise CutShort(f"{file.path} is cut short within its header, after {file.size} bytes")
        return file.read(0, (count,), np.uint8).tobytes()

    def _at(self, kind: str, offset: int) -> Any:
        if not 0 <= offset <= len(self._bytes) - struct.calcsize(kind):
            raise DataError(f"{self._path} has a damaged header: it points to byte {offset}")
        return struct.unpack_from(f"<{kind}", self._bytes, offset)[0]

    @property
    def te_ms(self) -> list[float]:
        """Nothing, if the header does not have them all."""
        if self["nechoes"] == 1:
            return [self["te"] / 1e3]
        times_ms = [round(self._at("f", _ECHO_TIMES + 4 * echo) * 1e3, 4) for echo in range(min(self["nechoes"], 16))]
        return times_ms if self._newer and len(times_ms) == self["nechoes"] and min(times_ms) > 0 else []

    def slice_table(self) -> Array:
        """In the order of their places: `pass` from 0, `slice_in_pass` from 1, and three `corners` in mm."""
        count, start = self["nslices"], self["off_data_acq_tab"]
        for size in (size for size in _ENTRY_BYTES if 0 <= start <= len(self._bytes) - size * count):
            names, formats = ["pass", "slice_in_pass", "corners"], ["<i2", "<i2", "(3,3)<f4"]
            table = np.frombuffer(
                self._bytes, np.dtype({"names": names, "formats": formats, "itemsize": size}), count, start
            )
            each_once = len(np.unique(table[["pass", "slice_in_pass"]])) == count
            counted = 0 <= table["pass"].min() <= table["pass"].max() < self["npasses"]
            if each_once and counted and 1 <= table["slice_in_pass"].min() <= table["slice_in_pass"].max() <= count:
                return table
        raise not_covered(self._path, f"a P-file whose table of slices does not list its {count} slices")
