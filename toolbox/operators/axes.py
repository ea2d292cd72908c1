"""The named axes that an operator takes and gives."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Axis(NamedTuple):
    name: str  # Empty if the operator does not care what the axis means.
    size: int | None  # None if any size will do.

    def __str__(self) -> str:
        return "=".join(str(part) for part in self if part not in ("", None)) or "any"


Axes = tuple[Axis, ...]


def named(**sizes: int | None) -> Axes:
    return tuple(Axis(name, None if size is None else int(size)) for name, size in sizes.items())


def unnamed(shape: Iterable[int | None]) -> Axes:
    return tuple(Axis("", size) for size in shape)


def image_axes(shape: Sequence[int]) -> Axes:
    if len(shape) != 3:
        raise ValueError(f"expected an image shape (z, y, x), with z = 1 for a slice, not {tuple(shape)}")
    return named(z=shape[0], y=shape[1], x=shape[2])


def series_axes(shape: Sequence[int]) -> Axes:
    """Of an image `[z, y, x]`, after any leading axes such as frames."""
    return (*unnamed(shape[:-3]), *image_axes(shape[-3:]))


def agree(first: Axes, second: Axes) -> bool:
    return len(first) == len(second) and all(
        a.size == b.size or None in (a.size, b.size) for a, b in zip(first, second, strict=True)
    )


def merged(first: Axes, second: Axes) -> Axes:
    """All that two descriptions of one array say about it."""
    return tuple(Axis(a.name or b.name, a.size or b.size) for a, b in zip(first, second, strict=True))


def carried(known: Axes, source: Axes, target: Axes) -> Axes:
    """An operator's `target` axes, once its `source` axes are `known`: a free coil axis keeps its size."""
    known = merged(source, known)
    if source == target:
        return known
    sizes = dict(known)
    return tuple(Axis(name, size or (sizes.get(name) if name else None)) for name, size in target)


def worded(axes: Axes) -> str:
    return f"[{', '.join(map(str, axes))}]"
