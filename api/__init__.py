"""MRI reconstruction from ISMRMRD raw data.

`read` gives a scan's readouts as arrays, `run` the output of any step of a chain, and `reconstruct` its images. `step`
makes a step of a plain function. Models and solvers are in `mrdnode.toolbox.operators` and `mrdnode.toolbox.solvers`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mrdnode.core import ChainError, DataError, MrdnodeError
    from mrdnode.node.api import RawData, Reconstruction, read, reconstruct, run, step

    __version__: str

__all__ = ["ChainError", "DataError", "MrdnodeError", "RawData", "Reconstruction", "read", "reconstruct", "run", "step"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts quickly.
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in __all__:
        return getattr(import_module("mrdnode.core" if name.endswith("Error") else "mrdnode.node.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
