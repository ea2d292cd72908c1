"""Reconstruction from Python."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mrdnode.core import DataError, Image, Text
from mrdnode.core.standard import IMAGE_HEADER, ismrmrd
from mrdnode.formats.images.series import NamedArray, as_array
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.objects import ObjectStream
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.inputs import Inputs
from mrdnode.node.pipeline import Pipeline
from mrdnode.node.trajectories import parse_trajectory

_log = logging.getLogger("mrdnode")


@dataclass(frozen=True)
class Reconstruction(Sequence[Any]):
    """A sequence of `ismrmrd.Image`s, by series and then in the order they were made."""

    header: Any
    images: Sequence[Any]
    notes: Sequence[str]
    warnings: Sequence[str]

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: Any) -> Any:
        return self.images[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.images)

    def series(self, number: int | None = None) -> list[Any]:
        """The images of one series; by default the main one, which has the lowest number."""
        wanted = self.images[0].image_series_index if number is None and self.images else number
        return [image for image in self.images if image.image_series_index == wanted]

    def array(self, number: int | None = None) -> NamedArray:
        """A series as `data` with the names of its `axes`. Where the counters' grid has no image, floats are NaN."""
        if not (images := self.series(number)):
            raise DataError(
                f"there is no series {number}, only {sorted({image.image_series_index for image in self.images})}"
            )
        return as_array(
            [Image(image.data, np.frombuffer(bytes(image.getHead()), IMAGE_HEADER).reshape(())) for image in images]
        )


def reconstruct(
    source: str | os.PathLike[str] | BinaryIO | Iterable[Any] | Any,
    chain: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    group: str | None = None,
    noise: str | os.PathLike[str] | None = None,
    header: Mapping[str, Any] | None = None,
    trajectory: str | os.PathLike[str] | None = None,
    partial: bool = False,
    gadget_folders: Sequence[str | os.PathLike[str]] = (),
) -> Reconstruction:
    """Reconstruct a scan with a stock chain or a chain file; by default `auto`, or what a recording asks for.

    `source` is a path, a binary stream, an `ismrmrd.Dataset`, or a header followed by `ismrmrd` acquisitions, waveforms
    and images. The other arguments are like the flags of `mrdnode recon`. Faults raise `mrdnode.core.MrdnodeError`.
    """
    catalogue = Catalogue([Path(folder) for folder in gadget_folders])
    pipeline = None if chain is None else Pipeline.named(os.fspath(chain), catalogue, settings, Path())
    inputs = Inputs(
        group, partial, Path(noise) if noise else None, header=header or {}, trajectory=parse_trajectory(trajectory)
    )
    images: list[Image] = []
    texts: list[Text] = []
    readable: Any = (
        source if isinstance(source, str | os.PathLike) or hasattr(source, "readinto") else ObjectStream(source)
    )
    with inputs.open(readable) as opened:
        run = (pipeline or Pipeline.asked_for(opened, catalogue, settings)).start(opened)
        with closing(run.results):
            for result in run.results:
                if isinstance(result, Image):
                    images.append(result)
                elif isinstance(result, Text):
                    texts.append(result)
                    _log.log(logging.INFO if result.level == "info" else logging.WARNING, result.text)
    images.sort(key=lambda image: image.series)
    return Reconstruction(
        run.header,
        [ismrmrd.Image.from_bytes(wire.encode(image)[2:]) for image in images],
        notes=[text.text for text in texts if text.level == "info"],
        warnings=[text.text for text in texts if text.level != "info"],
    )
