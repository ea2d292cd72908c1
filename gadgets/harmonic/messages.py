"""What passes between the steps of the harmonic model."""

from dataclasses import dataclass

from mrdnode.core import Frame, Navigators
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
