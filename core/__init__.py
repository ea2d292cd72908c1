"""What a gadget is written against: the base class, the messages, the scan and the errors."""

from mrdnode.core.encoding import Encoding, Limit, Space
from mrdnode.core.errors import ChainError, DataError, MrdnodeError
from mrdnode.core.gadget import Gadget, State
from mrdnode.core.messages import (
    Acquisitions,
    Calibration,
    Frame,
    FrameSeries,
    GivenImage,
    Image,
    KSpace,
    Message,
    Navigators,
    Noise,
    PhaseCorrection,
    Readouts,
    Role,
    Text,
    Waveform,
)
from mrdnode.core.sampling import Sampling
from mrdnode.core.scan import Scan
from mrdnode.core.standard import Flag

__all__ = [
    "Acquisitions",
    "Calibration",
    "ChainError",
    "DataError",
    "Encoding",
    "Flag",
    "Frame",
    "FrameSeries",
    "Gadget",
    "GivenImage",
    "Image",
    "KSpace",
    "Limit",
    "Message",
    "MrdnodeError",
    "Navigators",
    "Noise",
    "PhaseCorrection",
    "Readouts",
    "Role",
    "Sampling",
    "Scan",
    "Space",
    "State",
    "Text",
    "Waveform",
]
