"""Noise scans, kept between connections. Each is a plain MRD stream, named by a hash of its measurement id."""

import hashlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from mrdnode.core import Acquisitions
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import ismrmrd
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.sinks import open_sink
from mrdnode.formats.sources import open_source
from mrdnode.node import folders
from mrdnode.node.inputs.noise import in_coil_order

_MOST_SCANS = 2000


class NoiseStore:
    def __init__(self, folder: Path, earlier: Path | None = None) -> None:
        """The `earlier` folder is only read."""
        self._folder, self._earlier = folder, earlier

    @classmethod
    def by_default(cls) -> Self:
        if not (state := folders.state_folder()):
            state = folders.temporary_folder()
            logging.getLogger("mrdnode").warning(
                "there is no home folder to write to, so noise scans are kept in %s; set noise_folder", state / "noise"
            )
        released = folders.released_state_folder()
        return cls(state / "noise", released and released / "noise")

    def _path(self, identity: str) -> Path:
        return self._folder / f"{hashlib.sha256(identity.encode(errors='replace')).hexdigest()[:32]}.stream"

    def keep(self, header: Any, blocks: Sequence[Acquisitions]) -> None:
        """Of the header only the system is kept, so no patient's details are."""
        if not (blocks and (identity := _identity(header))):
            return
        bare = ismrmrd.xsd.ismrmrdHeader(
            experimentalConditions=header.experimentalConditions,
            acquisitionSystemInformation=header.acquisitionSystemInformation,
            encoding=header.encoding,
        )
        with open_sink(self._path(identity), force=True) as write:
            for message in (HeaderXml(write_header(bare)), *blocks):
                write(message)
        if len(paths := list(self._folder.glob("?" * 32 + ".stream"))) > _MOST_SCANS:
            min(paths, key=lambda path: path.stat().st_mtime).unlink(missing_ok=True)

    def _read(self, identity: str) -> tuple[Any, list[Acquisitions]]:
        for folder in filter(None, (self._folder, self._earlier)):
            if os.access(path := folder / self._path(identity).name, os.R_OK):
                with open_source(path) as source:
                    return source.header()[0], [block for block in source.messages if isinstance(block, Acquisitions)]
        return None, []

    def noise_for(self, header: Any) -> list[Acquisitions] | None:
        """What the header depends on: an empty list if that is not here, and nothing if it cites none."""
        dependencies = header.measurementInformation.measurementDependency if header.measurementInformation else []
        cited = [each.measurementID for each in dependencies if each.dependencyType.lower() == "noise"]
        if not cited:
            return None
        # Some converters cite only the last part of an id, and leave the rest to be taken from the scan's own.
        for identity in (cited[0], f"{_identity(header).rpartition('_')[0]}_{cited[0]}"):
            theirs, blocks = self._read(identity)
            if blocks:
                return in_coil_order(blocks, theirs, header)
        return []

    def summary(self, identity: str) -> dict[str, MetaValue] | None:
        """As Gadgetron's client expects it."""
        if not (blocks := self._read(identity)[1]):
            return None
        sigmas = np.sqrt(np.mean(np.abs(blocks[0].data) ** 2, axis=(0, 2), dtype=float))
        sizes = {"min_sigma": sigmas.min(), "max_sigma": sigmas.max(), "mean_sigma": sigmas.mean()}
        return {
            "status": "success",
            "channels": len(sigmas),
            "noise_dwell_time_us": float(blocks[0].headers["sample_time_us"][0]),
            **sizes,
        }


def _identity(header: Any) -> str:
    return (header.measurementInformation and header.measurementInformation.measurementID) or ""
