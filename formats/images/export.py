"""What the formats that cannot hold a whole ISMRMRD file share: an account of what they wrote and left out."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, Message, Text
from mrdnode.formats.images.series import in_playing_order
from mrdnode.formats.images.stated import rescaled
from mrdnode.formats.mrd.header import read_header
from mrdnode.formats.mrd.header_edits import provenance_of
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.sink import Receipt


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


class Export:
    def __init__(self) -> None:
        self._header: Any = None
        self._left_out: dict[str, Counter[int]] = {}
        self._remarks: dict[str, Text] = {}

    def write(self, message: Message) -> None:
        if isinstance(message, HeaderXml):
            self._header = read_header(message.xml)[0]
        elif isinstance(message, Image):
            self._add(message)

    def _add(self, image: Image) -> None:
        raise NotImplementedError

    @property
    def _provenance(self) -> str:
        found = provenance_of(self._header)
        return f"# mrdnode {found['mrdnode_version']}\n{found['mrdnode_chain']}" if found else ""

    def _remark(self, remark: Text) -> None:
        self._remarks[remark.text] = remark

    def _leave_out(self, images: Sequence[Image], reason: str) -> None:
        for image in images:
            self._left_out.setdefault(reason, Counter())[image.series] += 1

    def _real(self, image: Image) -> Image:
        """One channel of real pixels."""
        channels = len(image.data)
        if channels == 1 and not np.iscomplexobj(image.data):
            return image
        change = "as its magnitude" if channels == 1 else f"as the root sum of squares of its {channels} channels"
        self._remark(Text(f"series {image.series} is written {change}; .h5 and .npy keep the pixels as they are"))
        image = rescaled(image)
        return image.edited(np.linalg.norm(image.data, axis=0, keepdims=True))

    def _finite(self, image: Image) -> Image:
        if np.isfinite(image.data).all():
            return image
        self._remark(Text(f"series {image.series} has pixels that are not finite; they are written as 0", "warning"))
        return image.edited(np.nan_to_num(image.data, posinf=0, neginf=0))

    def _remark_on_table(self) -> None:
        if any(offset_mm := table_offset_mm(self._header)):
            moved = ", ".join(f"{each:g}" for each in offset_mm)
            self._remark(Text(f"positions count from the isocentre; the table's offset of ({moved}) mm is not added"))

    def _nothing_to_write(self) -> DataError:
        return DataError("; ".join(["there is no image to write", *self._left_out]))

    def _receipt(self, images: int) -> Receipt:
        remarks = list(self._remarks.values())
        for reason, counts in self._left_out.items():
            which = f"{counted(counts.total(), 'image')} of series {', '.join(map(str, sorted(counts)))}"
            remarks.append(Text(f"left out {which}: {reason}"))
        return Receipt(images, remarks)


class MainSeriesWriter(Export):
    """Gathers the lowest series for a format that holds one array."""

    def __init__(self) -> None:
        super().__init__()
        self._images: list[Image] = []
        self._shape: tuple[int, ...] = ()

    def _add(self, image: Image) -> None:
        one_series = "this format has room for one series; .h5 keeps them all"
        if self._images and image.series < self._images[0].series:
            self._leave_out(self._images, one_series)
            self._images.clear()
        if not self._images:
            self._shape = image.data.shape
        elif image.series > self._images[0].series:
            return self._leave_out([image], one_series)
        elif image.data.shape != self._shape:
            return self._leave_out([image], "this format has room for images of one size; .stream keeps them all")
        return self._keep(rescaled(image))

    def _keep(self, image: Image) -> None:
        self._images.append(image)

    def _series(self) -> list[Image]:
        if not self._images:
            raise self._nothing_to_write()
        return in_playing_order(self._images)

    def abandon(self) -> None:
        self._images.clear()


def table_offset_mm(header: Any) -> tuple[float, ...]:
    offset = getattr(getattr(header, "measurementInformation", None), "relativeTablePosition", None)
    return (offset.x, offset.y, offset.z) if offset else ()
