"""The node: command line, server, client and replay. `reconstruct` is the way in from Python."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mrdnode.node.api import Reconstruction, reconstruct

__all__ = ["Reconstruction", "reconstruct"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts quickly.
    if name in __all__:
        from mrdnode.node import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
