"""What `run` and `reconstruct` give."""

import io
import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np
from PIL import Image as Picture

from mrdnode.core import DataError, Image, MrdnodeError, Text
from mrdnode.core.display import with_sizes
from mrdnode.core.errors import printable, unknown
from mrdnode.core.outlet import branches_of
from mrdnode.core.standard import IMAGE_HEADER, ismrmrd
from mrdnode.formats.images.export import counted
from mrdnode.formats.images.pictures import side_by_side
from mrdnode.formats.images.series import NamedArray, as_array
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.mrd.header_edits import with_provenance
from mrdnode.formats.mrd.meta import read_meta
from mrdnode.formats.sink import Receipt
from mrdnode.formats.sinks import open_sink

_SERIES_PRINTED = 3
_PANEL_PIXELS = 384  # Three fit across a notebook.


def log(text: Text) -> None:
    logging.getLogger("mrdnode").log(logging.INFO if text.level == "info" else logging.WARNING, printable(text.text))


class Messages(list[Any]):
    """What one step made, in its order, with the `notes` and `warnings` of the run."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def __repr__(self) -> str:
        if len(self) <= 1:
            return super().__repr__()
        kinds = Counter(type(message).__name__ for message in self)
        return f"[{self[0]!r}, … in all {', '.join(f'{count} {kind}' for kind, count in kinds.items())}]"

    def _repr_png_(self) -> bytes | None:
        return _picture([message for message in self if isinstance(message, Image)])


@dataclass(frozen=True)
class Reconstruction(Sequence[Any]):
    """A sequence of `ismrmrd.Image`s, by series and then in the order they were made."""

    header: Any
    images: Sequence[Any]
    notes: Sequence[str]
    warnings: Sequence[str]
    chain: str = ""  # as YAML, with every parameter

    @classmethod
    def of(
        cls, header: Any, images: Sequence[Image], notes: Sequence[str], warnings: Sequence[str], chain: str = ""
    ) -> Self:
        ordered = sorted(images, key=lambda image: image.series)
        return cls(header, [_as_ismrmrd(each) for each in ordered], notes, warnings, chain)

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: Any) -> Any:
        return self.images[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.images)

    def series(self, number: int | str | None = None) -> list[Any]:
        """The images of one series, by its number or its branch's name; by default the one with the lowest number."""
        if isinstance(number, str):
            number = self._number_of(number)
        wanted = self.images[0].image_series_index if number is None and self.images else number
        return [image for image in self.images if image.image_series_index == wanted]

    def array(self, number: int | str | None = None) -> NamedArray:
        """A series as `data` with the names of its `axes`. Where the counters' grid has no image, floats are NaN."""
        if not (images := self.series(number)):
            raise DataError(f"there is no series {number}, only {list(self._firsts())}")
        return as_array([_as_message(image) for image in images])

    def save(self, path: str | os.PathLike[str], *, format: str | None = None, force: bool = False) -> None:
        """Write the images as `mrdnode recon -o` does, in the format of the ending. `force` replaces what is there."""
        header = wire.HeaderXml(write_header(with_provenance(self.header, self.chain, version("mrdnode"))))
        try:
            receipt = _write([header, *map(_as_message, self.images)], Path(path), format, force)
        except MrdnodeError as error:
            error.args = (str(error).replace("--force", "force=True"),)
            raise
        for remark in receipt.remarks:
            log(remark)

    def __repr__(self) -> str:
        firsts, counts = self._firsts(), Counter(image.image_series_index for image in self.images)
        parts = [
            f"series {number} {first.meta.get('SeriesDescription', '')!r}: {counted(counts[number], 'image')} "
            + with_sizes(("channel", "z", "y", "x"), first.data.shape)
            for number, first in list(firsts.items())[:_SERIES_PRINTED]
        ]
        parts += [f"{len(firsts) - _SERIES_PRINTED} more series"] * (len(firsts) > _SERIES_PRINTED)
        parts += [counted(len(self.warnings), "warning")] * bool(self.warnings)
        return f"<Reconstruction: {'; '.join(parts) or 'no images'}>"

    def _repr_png_(self) -> bytes | None:
        return _picture([_as_message(image) for image in self.images])

    def _firsts(self) -> dict[int, Image]:
        """The first image of each series."""
        firsts = {image.image_series_index: image for image in reversed(self.images)}
        return {number: _as_message(firsts[number]) for number in sorted(firsts)}

    def _number_of(self, branch: str) -> int:
        """Of a branch's series the lowest, since by-products have higher numbers."""
        paths = {number: branches_of(first) for number, first in self._firsts().items()}
        found = {number: tuple(path) for number, path in paths.items() if set(branch.split(".")) <= set(path)}
        if not found:
            raise DataError(unknown("branch", branch, {name for path in paths.values() for name in path}))
        if len(names := {".".join(path) for path in found.values()}) > 1:
            raise DataError(f"several series are of branch '{branch}'; choose from {', '.join(sorted(names))}")
        return min(found)


class _BriefImage(ismrmrd.Image):  # type: ignore[misc]
    """The package's own class prints all its pixels."""

    def __repr__(self) -> str:
        return repr(_as_message(self))


def _as_ismrmrd(message: Image) -> Any:
    image = ismrmrd.Image.from_bytes(wire.encode(message)[2:])
    image.__class__ = _BriefImage
    return image


def _as_message(image: Any) -> Image:
    header = np.frombuffer(bytes(image.getHead()), IMAGE_HEADER).reshape(())
    return Image(image.data, header, read_meta(image.attribute_string.encode()))


def _write(messages: Sequence[Any], path: Path, chosen_format: str | None = None, force: bool = False) -> Receipt:
    with open_sink(path, chosen_format, force=force) as write:
        for message in messages:
            write(message)
    return write.receipt


def _picture(images: Sequence[Image]) -> bytes | None:
    """What a `.png` output would show; of several branches, each under its name."""
    branches: dict[str, list[Image]] = {}
    for image in images:
        branches.setdefault(".".join(branches_of(image)), []).append(image)
    if not branches:
        return None
    with TemporaryDirectory() as folder:
        pictures: dict[str, Picture.Image] = {}
        for index, (name, members) in enumerate(branches.items()):
            _write(members, path := Path(folder, f"{index}.png"))
            pictures[name] = Picture.open(io.BytesIO(path.read_bytes()))
    shown = next(iter(pictures.values()))
    if len(pictures) > 1:
        shown = side_by_side(
            {name: np.asarray(_enlarged(each, _PANEL_PIXELS).convert("L")) for name, each in pictures.items()}
        )
    elif max(shown.size) < _PANEL_PIXELS:
        shown = _enlarged(shown, _PANEL_PIXELS * shown.height // max(shown.size))
    shown.save(png := io.BytesIO(), "PNG")
    return png.getvalue()


def _enlarged(picture: Picture.Image, height: int) -> Picture.Image:
    return picture.resize((max(picture.width * height // picture.height, 1), height), Picture.Resampling.BICUBIC)
