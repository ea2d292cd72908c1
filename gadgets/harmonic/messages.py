"""What passes between the steps of the harmonic model."""

from dataclasses import dataclass

from mrdnode.core import Frame, Message, Navigators, Space
from mrdnode.core.standard import Array
from mrdnode.toolbox.harmonic.model import Model


@dataclass(frozen=True, eq=False)
class MovingFrame(Frame):
    """All the passes over one slice, with the motion that they saw."""

    model: Model
    times_s: Array  # [readout], on the model's clock
    tick_ms: float
    navigators: Navigators | None  # of one line of this slice
    navigator_times_s: Array


@dataclass(frozen=True, eq=False)
class Harmonics(Message):
    """A slice at any instant."""

    images: Array  # [1 + column of the model's basis, coil, z, y, x], with the constant first
    model: Model
    headers: Array  # of the readouts
    times_s: Array  # of the readouts, on the model's clock
    tick_ms: float
    space: Space
