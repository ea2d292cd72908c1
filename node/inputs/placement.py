"""A place in the patient for the readouts of a file that states none, from `--header`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mrdnode.core import Acquisitions, ChainError, DataError, Message
from mrdnode.core.standard import DIRECTIONS, Array

PLACEMENT_KEYS = (*DIRECTIONS, "position")
_ROUNDING = 0.01


def placed(messages: Iterator[Message], given: Mapping[str, Any]) -> Iterator[Message]:
    """Each value is a vector, or a list with one for each slice."""
    vectors = {name: _vectors(name, given[name]) for name in PLACEMENT_KEYS if name in given}
    axes = np.array([vectors[name][0] for name in DIRECTIONS if name in vectors]).reshape(-1, 3)
    if not np.allclose(axes @ axes.T, np.eye(len(axes)), atol=_ROUNDING):
        raise ChainError("--header: read_dir, phase_dir and slice_dir must have length 1 and be at right angles")
    return (_edited(each, vectors) if isinstance(each, Acquisitions) else each for each in messages)


def _vectors(name: str, value: Any) -> Array:
    try:
        vectors = np.atleast_2d(np.array(value, float))
    except (ValueError, TypeError):
        vectors = np.zeros((0, 0))
    if vectors.shape[1:] != (3,) or not np.isfinite(vectors).all():
        raise ChainError(f"--header {name}: write [LEFT,BACK,HEAD], or a list with one such vector for each slice")
    return vectors


def _edited(block: Acquisitions, vectors: Mapping[str, Array]) -> Acquisitions:
    slices = block.idx["slice"]
    for name, each in vectors.items():
        if 1 < len(each) <= slices.max(initial=0):
            raise DataError(f"--header {name} has {len(each)} vectors, but the scan has a slice {slices.max()}")
    return block.edited(**{name: each[slices] if len(each) > 1 else each[0] for name, each in vectors.items()})
