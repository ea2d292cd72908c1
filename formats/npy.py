"""The main series as a NumPy array. A text after it, which NumPy ignores, names the axes and the chain."""

from pathlib import Path

import numpy as np

from mrdnode.formats.series import MainSeriesWriter, as_array


class NpyWriter(MainSeriesWriter):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def finish(self) -> None:
        array = as_array(self._series())
        with self._path.open("wb") as file:
            np.save(file, array.data)
            file.write(f"\n# axes: {', '.join(array.axes)}\n{self._provenance}\n".encode())
