"""What passes between the steps of the harmonic model."""

from dataclasses import dataclass

from mrdnode.core import Frame, Message, Navigators, Space
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.toolbox.harmonic.basis import TemporalBasis


@dataclass(frozen=True, eq=False)
class MovingFrame(Frame):
    """All the passes over one slice, with the motion that they saw."""

    temporal_basis: TemporalBasis
    times_s: Array  # [readout], on the model's clock
    tick_ms: float
    navigators: Navigators | None  # of one line of this slice
    navigator_times_s: Array


@dataclass(frozen=True, eq=False)
class Harmonics(Message):
    """A slice at any instant."""

    images: Array  # [1 + column of the basis, coil, z, y, x], with the constant first
    basis: TemporalBasis
    headers: Array  # of the readouts
    times_s: Array  # of the readouts, on the model's clock
    tick_ms: float
    space: Space
    residual: Residual
