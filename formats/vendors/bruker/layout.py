"""Which line of which image each scan in a Bruker file is. A scan is one readout of all receivers."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.standard import Array
from mrdnode.formats.vendors.bruker.parameters import Parameters
from mrdnode.formats.vendors.raw_file import not_covered

_KINDS_NOT_COVERED = {
    r"epi(?![a-z]{2})": "echo-planar",
    r"spiral": "spiral",
    r"ute|zte|radial": "radial",
    r"csi|epsi": "spectroscopic imaging",
    r"press|steam|isis|laser|special|singlepulse|nspect|spectr": "spectroscopy",
    r"^ig|intragate": "self-gated",
}
_STOCK_METHODS = "flash|fcflash|mic_flash|rare|rarest|rarevtr|msme|mge|fieldmap|fisp"
_WORDS = {
    "GO_32BIT_SGN_INT": "i4",
    "GO_16BIT_SGN_INT": "i2",
    "GO_32BIT_FLOAT": "f4",
    "STORE_32bit_signed": "i4",
    "STORE_64bit_float": "f8",
}
_BLOCK_BYTES = 1024  # of Standard_KBlock_Format


def method_doubt(parameters: Parameters, path: Path) -> str | None:
    """Refuses a method that is not Cartesian, and doubts one that is only named like those that are."""
    method = parameters.text("Method")
    owner, _, name = method.lower().rpartition(":")
    ran = parameters.text("ACQ_method", method)
    if name not in ran.lower():
        raise DataError(f"acqp and method beside {path} are of different scans: one is {ran}, the other {method}")
    for pattern, kind in _KINDS_NOT_COVERED.items():
        if re.search(pattern, name):
            raise not_covered(path, f"a Bruker {kind} scan ({method})")
    if set(parameters.words("ACQ_dim_desc")) != {"Spatial"} or parameters.integer("ACQ_dim") not in (2, 3):
        raise not_covered(path, f"a Bruker scan that is no 2D or 3D image ({method})")
    if not re.search(_STOCK_METHODS, name):
        raise not_covered(path, f"of the Bruker method {method}")
    if owner == "user" or not re.fullmatch(_STOCK_METHODS, name):
        return f"{method} is read as the stock method that it is named after; if it orders lines otherwise, it is wrong"
    return None


@dataclass(frozen=True)
class Layout:
    """From the fastest loop to the slowest: the lines of an echo train, objects, trains, repetitions.

    An object is one echo of one slice, or one frame of a cine.
    """

    word: np.dtype[Any]
    samples: int
    channels: int
    scan_bytes: int
    train: int
    objects: Array  # in the order of acquisition
    echoes: int
    slices: int
    steps: Array  # [line, (y, z)], from k = 0, in the order of acquisition
    repetitions: int

    @property
    def count(self) -> int:
        return len(self.steps) * len(self.objects) * self.repetitions

    @property
    def frames(self) -> int:
        return len(self.objects) // (self.echoes * self.slices)

    def counters(self, scans: range) -> tuple[Array, dict[str, Array]]:
        """The steps `[scan, (y, z)]`, and the counters that tell images apart."""
        loops = (self.repetitions, len(self.steps) // self.train, len(self.objects), self.train)
        repetition, train, turn, in_train = np.unravel_index(np.array(scans), loops)
        frame, slab, echo = np.unravel_index(self.objects[turn], (self.frames, self.slices, self.echoes))
        images = {"repetition": repetition, "phase": frame, "slice": slab, "contrast": echo}
        return self.steps[train * self.train + in_train], images


def layout_of(parameters: Parameters, path: Path) -> Layout:
    channels = parameters.integer("PVM_EncNReceivers", 1)
    if path.name.lower().startswith("rawdata"):
        words, padding = int(parameters.record("ACQ_jobs", 0)[0]), 1
        stored = parameters.get("GO_raw_data_format", None) or parameters.record("ACQ_ScanPipeJobSettings", 0)[1]
    else:
        words, stored = parameters.integer("ACQ_size"), parameters.text("GO_raw_data_format")
        padding = _BLOCK_BYTES if parameters.text("GO_block_size", "") == "Standard_KBlock_Format" else 1
    if stored not in _WORDS:
        raise not_covered(path, f"stored as {stored}")
    word = np.dtype(("<" if parameters.text("BYTORDA") == "little" else ">") + _WORDS[stored])
    layout = Layout(
        word,
        samples=words // 2,
        channels=channels,
        scan_bytes=-(-words * channels * word.itemsize // padding) * padding,
        # ParaVision 360 leaves the phase factor at 1.
        train=max(parameters.integer("ACQ_phase_factor"), parameters.integer("ACQ_rare_factor", 1)),
        objects=parameters.integers("ACQ_obj_order"),
        echoes=parameters.integer("ACQ_n_echo_images", 1),
        slices=parameters.integer("NSLICES"),
        steps=_steps(parameters),
        repetitions=parameters.integer("NR"),
    )
    _check(layout, parameters, path)
    return layout


def _steps(parameters: Parameters) -> Array:
    """ParaVision 360 lists every line, which also serves elliptical and compressed-sensing scans."""
    volume = parameters.integer("ACQ_dim") == 3
    lines = parameters.integers("PVM_EncGenSteps1", [])
    if len(lines):
        return np.stack([lines, parameters.integers("PVM_EncGenSteps2") if volume else 0 * lines], axis=1)
    partitions = parameters.integers("PVM_EncSteps2") if volume else np.zeros(1, int)
    return np.stack(np.meshgrid(parameters.integers("PVM_EncSteps1"), partitions), axis=-1).reshape(-1, 2)


def _check(layout: Layout, parameters: Parameters, path: Path) -> None:
    method, objects = parameters.text("Method"), len(layout.objects)
    if min(layout.samples, layout.channels, layout.train, layout.echoes, layout.slices, layout.count) < 1:
        raise DataError(f"acqp beside {path} describes no samples in it")
    stated = (
        (layout.samples, layout.slices),
        (
            parameters.integer("PVM_EncMatrix"),
            int(parameters.integers("PVM_SPackArrNSlices").sum()),
        ),
    )
    if stated[0] != stated[1] or len(layout.steps) % layout.train:
        acqp, method = ("{} samples and {} slices".format(*each) for each in stated)
        raise DataError(
            f"acqp and method beside {path} are of different scans, or of a layout that is not covered: acqp has "
            f"{acqp} in trains of {layout.train} lines, and method has {method} in {len(layout.steps)} lines"
        )
    if objects % (layout.echoes * layout.slices) or sorted(layout.objects) != list(range(objects)):
        raise not_covered(path, f"a {method} scan whose {objects} objects are not its slices and echoes")
    if layout.frames > 1 and layout.slices > 1:
        raise not_covered(path, f"a cine of several slices ({method})")
    if parameters.integer("PVM_MbEncAccelFactor", 1) > 1:
        raise not_covered(path, f"a multiband scan ({method})")
    if objects > layout.echoes and layout.train == 1 and _is_segmented(parameters):
        raise not_covered(path, f"a {method} scan that takes several lines of one slice or frame at a time")


def _is_segmented(parameters: Parameters) -> bool:
    """ParaVision 360 does not show it in the phase factor."""
    segments = max(parameters.integer(name, 1) for name in ("Nsegments", "NSegments", "Segments", "SegmNumber"))
    return segments > 1 or parameters.text("AngioMode", "No") == "Yes" or "fisp" in parameters.text("Method").lower()
