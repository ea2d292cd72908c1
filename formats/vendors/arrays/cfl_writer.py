"""Readouts as a BART k-space; or, where there are none, the main series of images as a BART array."""

import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from mrdnode.core.errors import DataError, MrdnodeError
from mrdnode.core.messages import Acquisitions, Message, Text, Waveform
from mrdnode.core.sampling import READOUTS_SEEN, Sampling, describe_sampling
from mrdnode.core.standard import Array, Flag
from mrdnode.core.vendors import IMAGING, kinds_of, vendor_of
from mrdnode.formats.images.export import MainSeriesWriter, counted
from mrdnode.formats.sink import Receipt, Sink, finishing, whole_file
from mrdnode.formats.vendors.arrays.cfl import (
    COIL,
    DIMENSION_OF,
    DIMENSIONS,
    NOISE_ENDING,
    TRAJECTORY_ENDING,
    companion,
    header_text,
)

_MOST_CYCLES_PER_PIXEL = 0.75  # A trajectory that reaches further is taken to be in BART's cycles per field of view.


class _Spool:
    """Readouts on disk, since the array's size is known only after the last."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._blocks = 0

    def __bool__(self) -> bool:
        return self._blocks > 0

    def add(self, block: Acquisitions) -> None:
        trajectory = np.zeros(0) if block.trajectory is None else block.trajectory
        for array in (np.frombuffer(block.headers.tobytes(), np.uint8), block.data, trajectory):
            np.save(self._file, array)
        self._header_type, self._blocks = block.headers.dtype, self._blocks + 1

    def __iter__(self) -> Iterator[Acquisitions]:
        self._file.seek(0)
        for _ in range(self._blocks):
            headers, data, trajectory = (np.load(self._file) for _ in range(3))
            numbers = np.arange(len(data))
            yield Acquisitions(headers.view(self._header_type), data, trajectory if trajectory.size else None, numbers)

    def close(self) -> None:
        self._file.close()


class CflWriter(MainSeriesWriter):
    def __init__(self, target: Path, scratch_for: Callable[[Path], Path]) -> None:
        super().__init__()
        self._target, self._scratch_for = target, scratch_for
        self._scratch = {path: scratch_for(path) for path in (target, target.with_suffix(".hdr"))}
        self._lines, self._reference, self._noise = _Spool(), _Spool(), _Spool()
        self._others: Counter[str] = Counter()

    def write(self, message: Message) -> None:
        super().write(message)
        self._others["waveform"] += isinstance(message, Waveform)
        if isinstance(message, Acquisitions):
            kinds = kinds_of(message, vendor_of(self._header)) if message.data.size else np.full(len(message), "empty")
            for kind in np.unique(kinds).tolist():
                block = message if (kinds == kind).all() else message[kinds == kind]
                if kind == "noise":
                    self._noise.add(block)
                elif kind not in (*IMAGING, "calibration") or block.encoding_number:
                    self._others[f"{'further encoding' if block.encoding_number else kind} readout"] += len(block)
                else:
                    (self._reference if kind == "calibration" else self._lines).add(block)

    def finish(self) -> Receipt:
        if self._lines:
            self._leave_out(self._images, "the array holds the k-space")
            self._write_kspace()
        else:
            self._write_images()
        for ending in (NOISE_ENDING, TRAJECTORY_ENDING):
            if (path := companion(self._target, ending)).exists() and path not in self._scratch:
                self._remark(Text(f"{path} was there before, and is not of this scan", "warning"))
        for things, count in (+self._others).items():
            self._remark(Text(f"left out {counted(count, things)}: a BART array has no place for them"))
        receipt = self._receipt(0 if self._lines else len(self._images))
        self.abandon()
        return receipt

    def abandon(self) -> None:
        super().abandon()
        for spool in (self._lines, self._reference, self._noise):
            spool.close()

    @contextmanager
    def _array(self, path: Path, sizes: list[int]) -> Iterator[Callable[[int, Array], None]]:
        """Of zeros at first; the function puts values from an index on."""
        for each in {path, path.with_suffix(".hdr")} - set(self._scratch):
            self._scratch[each] = self._scratch_for(each)
        self._scratch[path.with_suffix(".hdr")].write_text(header_text(sizes))
        with self._scratch[path].open("wb") as file:
            file.truncate(8 * math.prod(sizes))

            def put(index: int, values: Array) -> None:
                file.seek(8 * index)
                file.write(np.ascontiguousarray(values, "<c8").data)

            yield put

    def _write_images(self) -> None:
        images = self._series()
        labels = np.array([[image.header[name] for name in DIMENSION_OF] for image in images])
        if len(np.unique(labels, axis=0)) < len(images):
            labels = np.outer(np.arange(len(images)), np.equal(list(DIMENSION_OF), "repetition"))
        places = np.array([np.unique(column, return_inverse=True)[1] for column in labels.T])
        counts = places.max(axis=1) + 1
        with self._array(self._target, _sizes(images[0].data.shape[::-1], counts)) as put:
            for image, number in zip(images, np.ravel_multi_index(tuple(places), counts, order="F"), strict=True):
                put(int(number) * image.data.size, image.data)

    def _write_kspace(self) -> None:
        if self._header is None:
            raise DataError("the scan has no XML header, so its readouts have no place in an array")
        opening = next(iter(self._lines))
        first = [opening[row : row + 1] for row in range(min(len(opening), READOUTS_SEEN))]
        sampling = describe_sampling(self._header, 0, first)
        spools = [self._lines] if sampling.separate_reference else [self._lines, self._reference]
        if sampling.separate_reference:
            self._others["reference readout"] += sum(map(len, self._reference))
        (self._write_cartesian if sampling.cartesian else self._write_spokes)(spools, sampling)
        if self._noise:
            self._write_noise()

    def _write_cartesian(self, spools: list[_Spool], sampling: Sampling) -> None:
        """With k = 0 at the middle of the encoded matrix, which grows if the samples need more room."""
        before, after, counts, coils = np.zeros(3, int), np.ones(3, int), np.ones(len(DIMENSION_OF), int), 1
        for block in (block for spool in spools for block in spool):
            starts = _starts(block, sampling)
            before = np.maximum(before, -starts.min(axis=0))
            after = np.maximum(after, starts.max(axis=0) + np.array([block.data.shape[2], 1, 1]))
            counts, coils = np.maximum(counts, _places(block).max(axis=1) + 1), max(coils, block.data.shape[1])
        matrix = np.maximum(sampling.encoding.encoded.shape[::-1], np.maximum(2 * before, 2 * after - 1))
        x, y, z = matrix.tolist()
        taken = np.zeros((math.prod(counts), z, y), bool)
        with self._array(self._target, _sizes((x, y, z, coils), counts)) as put:
            for block in (block for spool in spools for block in spool):
                images = np.ravel_multi_index(tuple(_places(block)), counts, order="F").tolist()
                starts = (_starts(block, sampling) + matrix // 2).tolist()
                for data, backward, image, start in zip(
                    block.data, block.flagged(Flag.REVERSE), images, starts, strict=True
                ):
                    column, line, partition = start
                    if taken[image, partition, line]:
                        self._others["repeated line"] += 1
                        continue
                    taken[image, partition, line] = True
                    for coil, samples in enumerate(data[:, ::-1] if backward else data):
                        put((((image * coils + coil) * z + partition) * y + line) * x + column, samples)
        if sampling.kind == "epi":
            self._remark(Text("EPI lines are written without regridding or phase correction", "warning"))

    def _write_spokes(self, spools: list[_Spool], sampling: Sampling) -> None:
        """Each image's spokes in the order in which they came."""
        spokes: Counter[tuple[int, ...]] = Counter()
        samples, coils, reach = 1, 1, 0.0
        for block in (block for spool in spools for block in spool):
            spokes.update(map(tuple, _places(block).T.tolist()))
            coils, samples = max(coils, block.data.shape[1]), max(samples, block.data.shape[2])
            reach = max(reach, 0 if block.trajectory is None else float(np.abs(block.trajectory[..., :2]).max()))
        counts, most, recon = np.max(list(spokes), axis=0) + 1, max(spokes.values()), sampling.encoding.recon.shape
        scale = np.array(recon[::-1] if sampling.unit_stated or reach < _MOST_CYCLES_PER_PIXEL else (1, 1, 1))
        columns = 3 if sampling.encoding.encoded.shape[0] > 1 else 2  # In a slice, a third one may be a weight.
        done: Counter[int] = Counter()
        with ExitStack() as stack:
            put = stack.enter_context(self._array(self._target, _sizes((1, samples, most, coils), counts)))
            if reach:
                path = companion(self._target, TRAJECTORY_ENDING)
                put_points = stack.enter_context(self._array(path, _sizes((3, samples, most, 1), counts)))
                self._remark(
                    Text(f"the trajectory is in {path.name}" + ", in the scan's own unit" * int(scale.max() == 1))
                )
            for block in (block for spool in spools for block in spool):
                for row, image in enumerate(np.ravel_multi_index(tuple(_places(block)), counts, order="F").tolist()):
                    for coil, values in enumerate(block.data[row]):
                        put(((image * coils + coil) * most + done[image]) * samples, values)
                    if reach and block.trajectory is not None:
                        points = _with_kz(block[row : row + 1], columns, sampling, scale)
                        put_points((image * most + done[image]) * samples * 3, points)
                    done[image] += 1

    def _write_noise(self) -> None:
        coils, samples = next(iter(self._noise)).data.shape[1:]
        noise = np.concatenate([block.data for block in self._noise if block.data.shape[1:] == (coils, samples)])
        self._others["noise readout of another size"] += sum(map(len, self._noise)) - len(noise)
        path = companion(self._target, NOISE_ENDING)
        with self._array(path, _sizes((samples, len(noise), 1, coils), np.ones(len(DIMENSION_OF), int))) as put:
            put(0, noise.swapaxes(0, 1))
        self._remark(Text(f"the noise readouts are in {path.name}"))


def _sizes(inner: tuple[int, ...], counts: Array) -> list[int]:
    sizes = [*inner, *[1] * (DIMENSIONS - COIL - 1)]
    for dimension, count in zip(DIMENSION_OF.values(), counts.tolist(), strict=True):
        sizes[dimension] = count
    return sizes


def _places(block: Acquisitions) -> Array:
    """`[counter, readout]`, in the order of BART's dimensions."""
    return np.array([block.idx[name] for name in DIMENSION_OF], int)


def _steps(block: Acquisitions, sampling: Sampling) -> list[Array]:
    """Along y and z, from k = 0."""
    encoding = sampling.encoding
    return [
        block.idx[step].astype(int) - encoding.limits[step].centre_or(size // 2)
        for step, size in zip(
            ("kspace_encode_step_1", "kspace_encode_step_2"), encoding.encoded.shape[1::-1], strict=True
        )
    ]


def _starts(block: Acquisitions, sampling: Sampling) -> Array:
    """`[readout, (x, y, z)]`: where each line begins, counted from k = 0."""
    samples, centres = block.data.shape[2], block.headers["center_sample"].astype(int)
    stated = (centres > 0) & (centres < samples) & (sampling.kind not in ("single-voxel", "csi"))
    centres = np.where(stated, centres, samples // 2)
    centres = np.where(block.flagged(Flag.REVERSE) & (centres != samples // 2), samples - 1 - centres, centres)
    return np.stack([-centres, *_steps(block, sampling)], axis=1)


def _with_kz(spoke: Acquisitions, columns: int, sampling: Sampling, scale: Array) -> Array:
    """`[sample, (kx, ky, kz)]`. In a stack of stars, the partition gives kz."""
    assert spoke.trajectory is not None
    stored = spoke.trajectory[0, :, :columns]
    points = np.zeros((len(stored), 3))
    points[:, : stored.shape[1]] = stored * scale[: stored.shape[1]]
    if columns == 3 and not points[:, 2].any() and sampling.encoding.limits["kspace_encode_step_2"].size > 1:
        points[:, 2] = _steps(spoke, sampling)[1]
    return points


@contextmanager
def open_cfl(target: Path, force: bool) -> Iterator[Sink]:
    """All its files appear together or not at all."""
    if target.suffix.lower() != ".cfl":
        raise MrdnodeError(f"BART finds an array only by its ending; name it {target}.cfl")
    with ExitStack() as stack:
        writer = CflWriter(target, lambda path: stack.enter_context(whole_file(path, force=force)))
        with finishing(writer) as sink:
            yield sink
