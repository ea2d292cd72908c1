"""Off-resonance and rigid motion: their operators, and how to measure them."""

from mrdnode.toolbox.corrections.off_resonance import OffResonance
from mrdnode.toolbox.corrections.rigid import RigidMotion

__all__ = ["OffResonance", "RigidMotion"]
