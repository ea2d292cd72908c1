"""A scan's input on disk, so that a slow chain never stalls the scanner. A recording is a spool that is kept."""

import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from mrdnode.core import MrdnodeError
from mrdnode.formats.mrd import wire
from mrdnode.node.server.settings import NodeSettings

_RECORDINGS = "mrdnode-????????-??????-*.stream"
_PRUNE_EVERY_BYTES = 64 * 2**20
_IN_USE: set[Path] = set()


class Spool:
    def __init__(self, settings: NodeSettings) -> None:
        self._settings, self.recorded = settings, settings.record_folder is not None
        self.size, self._tail = 0, b""
        folder, prefix = settings.record_folder or settings.spool_folder, time.strftime("mrdnode-%Y%m%d-%H%M%S-")
        try:
            self._descriptor, name = tempfile.mkstemp(".stream" if self.recorded else ".spool", prefix, folder)
        except OSError as error:
            raise MrdnodeError(f"the node cannot store the scan: {error.strerror}") from error
        self.path = Path(name)
        _IN_USE.add(self.path)

    @property
    def looks_whole(self) -> bool:
        return self._tail == wire.CLOSE

    def write(self, payload: bytes | memoryview) -> None:
        if self.size + len(payload) > self._settings.most_scan_gb * 1e9:
            raise MrdnodeError(f"the scan is larger than the node's limit of {self._settings.most_scan_gb:g} GB")
        rest, before = memoryview(payload), self.size
        try:
            while rest:
                count = os.write(self._descriptor, rest)
                rest, self.size = rest[count:], self.size + count
        except OSError as error:
            raise MrdnodeError(f"the node cannot store the scan: {error.strerror}") from error
        self._tail = (self._tail + bytes(payload[-2:]))[-2:]
        if self.recorded and before // _PRUNE_EVERY_BYTES < self.size // _PRUNE_EVERY_BYTES:
            self.make_room()

    def opened_by_reader(self) -> None:
        """Without a name, the file goes when its last user does, however the node ends."""
        if not self.recorded:
            with suppress(OSError):
                self.path.unlink()

    def close(self) -> None:
        if self.recorded:
            with suppress(OSError):
                os.ftruncate(self._descriptor, min(self.size, int(self._settings.record_gb * 1e9)))
                os.fsync(self._descriptor)
        with suppress(OSError):
            os.close(self._descriptor)
        _IN_USE.discard(self.path)
        if not (self.recorded and self.size):
            with suppress(OSError):
                self.path.unlink()

    def make_room(self) -> None:
        """Delete the oldest recordings that are beyond `record_gb`."""
        found = []
        for path in self.path.parent.glob(_RECORDINGS):
            with suppress(OSError):
                found.append(((status := path.stat()).st_mtime, status.st_size, path))
        excess = sum(size for _, size, _ in found) - self._settings.record_gb * 1e9
        for _, size, path in sorted(found):
            if excess > 0 and path not in _IN_USE:
                with suppress(OSError):
                    path.unlink(missing_ok=True)
                    excess -= size
