"""Writes ISMRMRD HDF5 files, in the layout of the reference library."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Acquisitions, Image, Message, Waveform
from mrdnode.core.standard import Array, ismrmrd
from mrdnode.formats.mrd.hdf5_disk import DeferringFile
from mrdnode.formats.mrd.hdf5_reader import with_small_cache
from mrdnode.formats.mrd.meta import write_meta
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.sink import Format, one_file

_TEXT = h5py.string_dtype("ascii")
_CHUNK_BYTES = 2**16


class Hdf5Writer:
    """Text has no place in the format, and is left out."""

    def __init__(self, path: Path) -> None:
        self._disk = DeferringFile(path)
        self._file = with_small_cache(h5py.File(self._disk, "w"))
        self._group = self._file.create_group("dataset")
        self._datasets: dict[str, h5py.Dataset] = {}
        # Ctrl-C strikes only the main thread. Within one of HDF5's writes, it would be a failed write too.
        self._thread = ThreadPoolExecutor(1, "mrdnode-hdf5")

    def write(self, message: Message) -> None:
        self._thread.submit(self._write, message).result()
        self._disk.check()

    def finish(self) -> None:
        self._thread.submit(self._close).result()
        self._thread.shutdown()
        self._disk.check()

    abandon = finish

    def _close(self) -> None:
        with self._disk:
            self._file.close()

    def _write(self, message: Message) -> None:
        match message:
            case HeaderXml():
                self._group.pop("xml", None)
                self._group.create_dataset("xml", data=[message.xml], dtype=_TEXT)
            case Acquisitions():
                self._write_acquisitions(message)
            case Waveform():
                row = np.zeros(1, ismrmrd.hdf5.waveform_dtype)
                row["head"], row["data"][0] = message.header, message.data.astype(np.uint32).ravel()
                self._append("waveforms", row)
            case Image():
                self._write_image(message)

    def _write_acquisitions(self, block: Acquisitions) -> None:
        trajectory = np.empty((len(block), 0, 0)) if block.trajectory is None else block.trajectory
        rows = np.zeros(len(block), ismrmrd.hdf5.acquisition_dtype)
        rows["head"] = block.edited(trajectory_dimensions=trajectory.shape[2]).headers
        for index in range(len(block)):
            rows["traj"][index] = trajectory[index].astype(np.float32).ravel()
            rows["data"][index] = block.data[index].astype(np.complex64).ravel().view(np.float32)
        self._append("data", rows)

    def _write_image(self, image: Image) -> None:
        meta = write_meta(image.meta)
        image = image.edited(attribute_string_len=len(meta))
        series = f"image_{image.series}"
        stored_type = ismrmrd.hdf5.get_hdf5type(int(image.header["data_type"]))
        self._append(f"{series}/data", np.ascontiguousarray(image.data).view(stored_type)[None])
        self._append(f"{series}/header", image.header[None])
        self._append(f"{series}/attributes", np.array([meta], _TEXT))

    def _append(self, name: str, rows: Array) -> None:
        shape = rows.shape[1:]
        if name not in self._datasets:
            chunk = (1 if shape else _CHUNK_BYTES // rows.itemsize // 16, *shape)
            self._datasets[name] = self._group.create_dataset(
                name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunk
            )
        dataset = self._datasets[name]
        if shape and (dataset.shape[1:], dataset.dtype) != (shape, rows.dtype):
            raise DataError(
                f"{name} holds {dataset.dtype} {dataset.shape[1:]} and cannot take {rows.dtype} {shape}; "
                "write a .stream file, which can mix them"
            )
        start = len(dataset)
        dataset.resize(start + len(rows), axis=0)
        dataset[start:] = rows


FORMAT = Format("h5", (".h5", ".hdf5", ".mrd", ".ismrmrd"), one_file(Hdf5Writer))
