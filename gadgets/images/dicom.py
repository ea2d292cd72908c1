"""DICOM for a node's client."""

from collections.abc import Iterator

import numpy as np

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.formats.images.dicom import ForDicom


class AsDicom(Gadget):
    """Have a node send each slice as a DICOM file (message 1018). `recon` writes the same pixels in any format."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            if image.data.dtype != np.uint16 or len(image.data) > 1:
                raise DataError(
                    f"it needs uint16 pixels of one channel, not {image.data.dtype} of {len(image.data)}; "
                    "put combine_coils and to_integers: {type: uint16} before it"
                )
            yield ForDicom(image.data, image.header, image.meta, image.role, numbered=image.numbered)
