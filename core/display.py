"""Messages in a line, for the Python prompt: the shapes of their arrays, and never the numbers."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

_VOLUMES = ("coil", "z", "y", "x")
_AXES = {
    "Acquisitions.data": ("readout", "coil", "sample"),
    "Acquisitions.trajectory": ("readout", "sample", "axis"),
    "KSpace.data": ("coil", "kz", "ky", "kx"),
    "KSpace.lines": ("kz", "ky"),
    "Image.data": ("channel", "z", "y", "x"),
    "Waveform.data": ("channel", "sample"),
    "Message.composite": _VOLUMES,
    "Message.maps": _VOLUMES,
}
_BOOKKEEPING = ("header", "headers", "numbers", "meta", "role", "numbered", "basis", "noise_variance")
_LONGEST_VALUE = 60


def with_sizes(axes: Sequence[str], shape: Sequence[int]) -> str:
    """`[coil=8, z=1, y=96, x=128]`, or only the sizes where the names do not fit."""
    parts = [f"{axis}={size}" for axis, size in zip(axes, shape, strict=True)] if len(axes) == len(shape) else shape
    return f"[{', '.join(map(str, parts))}]"


def in_a_line(message: Any) -> str:
    parts = [message.place] if message.place else []
    for name in (field.name for field in fields(message) if field.repr and field.name not in _BOOKKEEPING):
        if isinstance(value := getattr(message, name), np.ndarray):
            keys = (f"{kind.__name__}.{name}" for kind in type(message).__mro__)
            parts.append(name + with_sizes(next(filter(None, map(_AXES.get, keys)), ()), value.shape))
        elif value is not None:
            parts.append(f"{name}={_briefly(value)}")
    return f"<{type(message).__name__}: {', '.join(parts)}>"


def _briefly(value: object) -> str:
    if isinstance(value, str) or len(repr(value)) <= _LONGEST_VALUE:
        return repr(value)
    return f"<{len(value)} items>" if isinstance(value, list | dict) else f"<{type(value).__name__}>"
