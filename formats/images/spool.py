"""Images kept on disk until they are needed."""

import tempfile
from dataclasses import replace

import numpy as np

from mrdnode.core.messages import Image
from mrdnode.core.standard import Array
from mrdnode.formats.sink import writing


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._offsets: dict[Image, int] = {}

    def put(self, image: Image) -> Image:
        """A stand-in with the image's header and shape, but no memory behind its pixels."""
        stand_in = replace(image, data=np.broadcast_to(np.zeros((), image.data.dtype), image.data.shape))
        self._offsets[stand_in] = self._file.seek(0, 2)
        with writing(f"a scratch file in {tempfile.gettempdir()} (TMPDIR)"):
            self._file.write(image.data.tobytes())
            self._file.flush()
        return stand_in

    def pixels(self, stand_in: Image) -> Array:
        self._file.seek(self._offsets[stand_in])
        return np.frombuffer(self._file.read(stand_in.data.nbytes), stand_in.data.dtype).reshape(stand_in.data.shape)

    def close(self) -> None:
        self._file.close()
