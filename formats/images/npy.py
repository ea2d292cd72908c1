"""The main series as a NumPy array. A text after it, which NumPy ignores, names the axes and the chain."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from mrdnode.core.messages import Text
from mrdnode.core.standard import Array
from mrdnode.formats.images.export import MainSeriesWriter, counted
from mrdnode.formats.images.series import as_array
from mrdnode.formats.sink import Format, Receipt, one_file


def save_array(file: BinaryIO, array: Array) -> None:
    """As `np.save`, whose own way of writing loses the cause of a failure."""
    array = np.ascontiguousarray(array)
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
    file.write(array.data)


class NpyWriter(MainSeriesWriter):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def finish(self) -> Receipt:
        array = as_array(self._series())
        with self._path.open("wb") as file:
            save_array(file, array.data)
            file.write(f"\n# axes: {', '.join(array.axes)}\n{self._provenance}\n".encode())
        if gaps := array.data.size // self._images[0].data.size - len(self._images):
            filler = "NaN" if array.data.dtype.kind in "fc" else "0"
            self._remark(Text(f"the series lacks {counted(gaps, 'image')}, where the array holds {filler}", "warning"))
        return self._receipt(len(self._images))


FORMAT = Format("npy", (".npy",), one_file(NpyWriter))
