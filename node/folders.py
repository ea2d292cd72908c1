"""Where the node keeps things, on a machine that may give it neither a home nor a writable install."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

_NAME = "mrdnode"


def state_folder() -> Path | None:
    """The platform's place for what outlasts a run; nothing if it cannot be written."""
    return _writable(platformdirs.user_state_path)


def released_state_folder() -> Path | None:
    """The first release used this place on every platform."""
    with suppress(RuntimeError):
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / _NAME
    return None


def temporary_folder() -> Path:
    """The same for each run of this user, and closed to all others, since compiled code is loaded from it."""
    if hasattr(os, "geteuid"):
        with suppress(OSError):
            folder = Path(tempfile.gettempdir(), f"{_NAME}-{os.geteuid()}")
            folder.mkdir(0o700, exist_ok=True)
            found = folder.lstat()
            if stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077:
                return folder
    return Path(tempfile.mkdtemp(prefix=f"{_NAME}-"))


def place_caches() -> None:
    """numba and matplotlib look for a home. Without one they fail, or compile anew in every process."""
    if _writable(platformdirs.user_cache_path):
        return
    with suppress(OSError):
        folder = temporary_folder()
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
        if not os.access(Path(__file__).parent, os.W_OK):
            os.environ.setdefault("NUMBA_CACHE_DIR", str(folder / "numba"))


def _writable(place: Callable[[str], Path]) -> Path | None:
    """The folder, if it can be written or made. Without a home, its path still starts with a tilde."""
    with suppress(RuntimeError, OSError):
        folder = place(_NAME)
        nearest = next(each for each in (folder, *folder.parents) if each.exists())
        if folder.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
            return folder
    return None
