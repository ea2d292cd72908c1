"""Reconstruction from Python."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from mrdnode.core import Image, Text
from mrdnode.core.standard import ismrmrd
from mrdnode.formats import wire
from mrdnode.formats.sources import open_source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import AUTO, Pipeline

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


def reconstruct(
    source: str | os.PathLike[str] | BinaryIO,
    chain: str | os.PathLike[str] = AUTO,
    *,
    settings: Mapping[str, Any] | None = None,
    group: str | None = None,
    gadget_folders: Sequence[str | os.PathLike[str]] = (),
) -> Reconstruction:
    """Reconstruct an ISMRMRD file or message stream with a stock chain or a chain file.

    `settings` maps `"step.key"` to a value, like `--set`. Faults raise `mrdnode.core.MrdnodeError`.
    """
    catalogue = Catalogue([Path(folder) for folder in gadget_folders])
    pipeline = Pipeline.named(os.fspath(chain), catalogue, settings, Path())
    images: list[Image] = []
    texts: list[Text] = []
    with open_source(source, group) as opened:
        header, results = pipeline.start(opened)
        with closing(results):
            for result in results:
                if isinstance(result, Image):
                    images.append(result)
                else:
                    texts.append(result)
                    _log.log(logging.INFO if result.level == "info" else logging.WARNING, result.text)
    images.sort(key=lambda image: image.series)
    return Reconstruction(
        header,
        [ismrmrd.Image.from_bytes(wire.encode(image)[2:]) for image in images],
        notes=[text.text for text in texts if text.level == "info"],
        warnings=[text.text for text in texts if text.level != "info"],
    )
