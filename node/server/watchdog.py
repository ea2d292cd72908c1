"""Tells a worker that hangs from one that computes or waits for input."""

import time

from mrdnode.core import MrdnodeError
from mrdnode.node.server.link import Pulse
from mrdnode.node.server.settings import NodeSettings

_LEAST_CPU_SHARE = 0.1


class Watchdog:
    def __init__(self, settings: NodeSettings) -> None:
        self._settings = settings
        self._latest = self._mark = Pulse(0, 0, False, ())
        self._marked_s = self._fed_s = time.monotonic()
        self.reset()

    def reset(self) -> None:
        self._moved_s = self._computed_s = time.monotonic()

    @property
    def starved_s(self) -> float:
        return time.monotonic() - self._fed_s if self._latest.starved else 0

    def hear(self, pulse: Pulse) -> None:
        now_s = time.monotonic()
        if not (pulse.starved and self._latest.starved):
            self._fed_s = now_s
        if pulse.moves != self._latest.moves or (pulse.starved and not pulse.working):
            self.reset()
        if now_s - self._marked_s > self._settings.hang_timeout_s / 4:
            if pulse.cpu_s - self._mark.cpu_s > _LEAST_CPU_SHARE * (now_s - self._marked_s):
                self._computed_s = now_s
            self._mark, self._marked_s = pulse, now_s
        self._latest = pulse

    def check(self) -> None:
        limits = ((self._computed_s, self._settings.hang_timeout_s), (self._moved_s, self._settings.busy_timeout_s))
        for since_s, limit_s in limits:
            if time.monotonic() - since_s > limit_s:
                culprits = " or ".join(f"gadget '{name}'" for name in self._latest.working) or "the chain"
                raise MrdnodeError(f"{culprits} made no progress for {limit_s:g} s")
