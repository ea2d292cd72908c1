"""The way in from Python, which `mrdnode` itself exports."""

from mrdnode.node.api.calls import read, reconstruct, run
from mrdnode.node.api.raw import RawData
from mrdnode.node.api.result import Reconstruction
from mrdnode.node.api.steps import step

__all__ = ["RawData", "Reconstruction", "read", "reconstruct", "run", "step"]
