"""Fewer channels."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from mrdnode.core import Frame, FrameSeries, Gadget, Image, Scan
from mrdnode.core.standard import Array, ImageType
from mrdnode.toolbox.coils import compression_matrix, root_sum_of_squares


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
    """Combine coil images into one magnitude image, by the root of the sum of their squares."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            yield image.edited(root_sum_of_squares(image.data)[None], image_type=ImageType.MAGNITUDE)
