"""Projections of volumes, for looking at."""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.standard import ImageType
from mrdnode.formats.images.stated import as_stated
from mrdnode.gadgets.common import roles
from mrdnode.toolbox.images.mip import turned_mips


class Mip(Gadget):
    """Add a maximum intensity projection along z, as series 300, for each volume of the main series."""

    angles_deg: list[float] = Field(
        [], max_length=360, description="Further ones, turned about the phase axis: series 350, counted by `slice`."
    )

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            yield image
            if image.is_main and image.data.shape[1] > 1:
                volume = as_stated(image)
                sizes = np.abs(volume.data) if volume.data.dtype.kind == "c" else volume.data
                flat = volume.edited(
                    sizes.max(axis=1, keepdims=True), {"SeriesDescription": "MIP"}, image_type=ImageType.MAGNITUDE
                ).as_role(roles.MIP)
                yield flat
                if self.angles_deg:
                    yield from self._turned(flat.edited(sizes).as_role(roles.TURNED_MIP))

    def _turned(self, volume: Image) -> Iterator[Image]:
        header = volume.header
        x_mm, _, z_mm = header["field_of_view"] / header["matrix_size"]
        mips = turned_mips(volume.data[0], float(z_mm / x_mm), self.angles_deg)
        for number, (mip, angle_deg) in enumerate(zip(mips, self.angles_deg, strict=True)):
            cos, sin, width_mm = (
                math.cos(math.radians(angle_deg)),
                math.sin(math.radians(angle_deg)),
                mip.shape[1] * x_mm,
            )
            yield volume.edited(
                mip[None, None],
                {"Angle_deg": angle_deg},
                slice=number,
                read_dir=cos * header["read_dir"] - sin * header["slice_dir"],
                slice_dir=sin * header["read_dir"] + cos * header["slice_dir"],
                field_of_view=(width_mm, header["field_of_view"][1], width_mm),
            )
