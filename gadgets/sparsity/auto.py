"""When `auto` takes compressed sensing."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mrdnode.core import Sampling, Scan
from mrdnode.core.encoding import STEPS
from mrdnode.core.preview import Choice, Preview
from mrdnode.core.sampling import READOUTS_SEEN
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.kspace import acceleration_of
from mrdnode.toolbox.cartesian.lattice import find_lattice

_FEWEST_FRAMES = 4  # of a series; fewer have no rank to lower
_LEAST_ACCELERATION = 1.2  # With fewer gaps, lines were more likely lost than left out.
_NEARLY_FULL, _MOST_REPETITIONS = 0.9, 8
_IMAGE = ["slice", "contrast", "phase", "set"]
_MOST_OFF_LATTICE = 3  # All lines over those on a lattice. Any dense centre holds some sparse lattice by chance.
_MOST_OF_MEMORY = 0.25  # for the readouts that are looked at


def irregular_lines(sampling: Sampling, scan: Scan, preview: Preview) -> Choice | None:
    if sampling.kind != "cartesian" or _begins_evenly(preview):
        return None
    # The first images of a series may have more lines than the rest.
    for lines in islice(_lines_by_repetition(sampling, scan, preview), _MOST_REPETITIONS):
        lattice = find_lattice(lines)
        if lattice and lattice[0].factor <= _MOST_OFF_LATTICE * lines.size / lines.sum():
            return None
        if acceleration_of(lines) >= _LEAST_ACCELERATION:
            frames = max(sampling.encoding.limits[name].size for name in ("repetition", "phase"))
            reason = f"the lines are Cartesian, and an image has 1 in {lines.size / lines.sum():.2g}, at uneven steps"
            return Choice("cs-dynamic" if frames >= _FEWEST_FRAMES else "cs", reason)
    return None


def _begins_evenly(preview: Preview) -> bool:
    """Most scans do, and need no further look, which would hold up their first image."""
    first = np.concatenate([readout.idx for readout in preview.first(4 * READOUTS_SEEN)])
    lines = np.array(list(dict.fromkeys(first[list(STEPS)].tolist())))
    return len(lines) > 4 and len(np.unique(np.diff(lines, axis=0), axis=0)) == 1


def _lines_by_repetition(sampling: Sampling, scan: Scan, preview: Preview) -> Iterator[Array]:
    """`[z, y]` of the first image and of its repetitions, until one is nearly full or they are too large to look at."""
    shape, size_bytes = sampling.encoding.encoded.shape[:2], 0
    first, lines = next(preview.imaging()), set[tuple[int, int]]()
    repetition = first.idx["repetition"][0]
    for block in preview.imaging_blocks():
        if any((block.idx[step] > 2 * size).any() for step, size in zip(STEPS, shape, strict=True)):
            return  # A wild counter is left to the steps.
        size_bytes += block.nbytes
        own = (block.idx[_IMAGE] == first.idx[_IMAGE]) & (block.encoding_number == first.encoding_number)
        for counters in block.idx[own]:
            if counters["repetition"] != repetition:
                yield _mask(lines)
                repetition, lines = counters["repetition"], set()
            lines.add(counters[list(STEPS)].item())
        if size_bytes > _MOST_OF_MEMORY * scan.limits.memory_bytes or len(lines) > _NEARLY_FULL * math.prod(shape):
            return
    yield _mask(lines)


def _mask(lines: set[tuple[int, int]]) -> Array:
    places = np.array(list(lines))
    places -= places.min(axis=0)
    mask = np.zeros(places.max(axis=0) + 1, bool)
    mask[*places.T] = True
    return mask
