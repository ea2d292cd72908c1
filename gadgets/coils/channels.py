"""Fewer channels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mrdnode.core import Frame, FrameSeries, Gadget, Image, Scan
from mrdnode.core.standard import Array, ImageType
from mrdnode.toolbox.coils.channels import compression_matrix, root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import combine, espirit, referenced, strongest_mode, walsh


class CompressCoils(Gadget):
    """Keep the strongest principal components of the channels, as found in the first data of each slice."""

    coils: int | None = Field(None, ge=1, description="How many virtual coils to keep. By default, all channels.")

    def process(self, messages: Iterator[Frame | FrameSeries], scan: Scan) -> Iterator[Frame | FrameSeries]:
        matrices: dict[tuple[int, ...], Array] = {}
        for message in messages:
            first = message if isinstance(message, Frame) else message.frames[0]
            channels = first.data.shape[1]
            if self.coils is None or self.coils >= channels:
                yield message
                continue
            key = (first.encoding_number, int(first.idx["slice"][0]), channels)
            if key not in matrices:
                views = message if isinstance(message, Frame) else message.all_views()
                matrices[key], kept = compression_matrix(views.data, self.coils)
                scan.note(f"{self.coils} of {channels} coils keep {kept:.1%} of the signal", topic="compression")
            if isinstance(message, Frame):
                yield message.edited(matrices[key] @ message.data)
            else:
                yield replace(message, frames=[frame.edited(matrices[key] @ frame.data) for frame in message.frames])


class CombineCoils(Gadget):
    """Combine the coil images of the main series into one."""

    method: Literal["rss", "walsh", "espirit"] = Field(
        "rss",
        description="The root of the sum of squares; or smooth coil maps, which keep the phase and add less noise.",
    )
    complex: bool = Field(False, description="Emit complex images. Their phase is against the strongest virtual coil.")

    @model_validator(mode="after")
    def _complex_has_maps(self) -> Self:
        if self.complex and self.method == "rss":
            raise ValueError("complex needs method: walsh or espirit")
        return self

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        known: dict[tuple[int, ...], Array] = {}
        for image in images:
            if not image.is_main:
                yield image
            elif self.method == "rss":
                yield image.edited(root_sum_of_squares(image.data)[None], image_type=ImageType.MAGNITUDE)
            else:
                # One phase reference per slice, so that phases can be compared between echoes and frames.
                maps = (walsh if self.method == "walsh" else espirit)(image.data)
                first = known.setdefault(
                    (image.series, int(image.header["slice"]), len(maps)), strongest_mode(image.data)
                )
                pixels = combine(image.data, referenced(maps, first))[None]
                kind = ImageType.COMPLEX if self.complex else ImageType.MAGNITUDE
                yield image.edited(pixels if self.complex else np.abs(pixels), image_type=kind)
