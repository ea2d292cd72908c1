"""What passes between the fusion gadgets."""

from dataclasses import dataclass

from mrdnode.core import Frame, Image, Message


@dataclass(frozen=True, eq=False)
class RawInput(Message):
    """A frame of the 2D series or the volume's coil images, on its way around the steps that would use it up."""

    content: Frame | Image
