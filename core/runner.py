"""Runs a chain: a thread per gadget, each message sent straight to the next gadget that takes it."""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mrdnode.core.chain import Chain
from mrdnode.core.channel import Aborted, Channel
from mrdnode.core.errors import DataError, MrdnodeError, blamed
from mrdnode.core.farming import Farm, in_turn
from mrdnode.core.limits import Limits
from mrdnode.core.messages import Acquisitions, GivenImage, Image, Message, Text, Waveform
from mrdnode.core.outlet import Outlet
from mrdnode.core.scan import Scan
from mrdnode.core.standard import Flag
from mrdnode.core.wiring import End, Inlet, Stage, Wiring

QUEUE_BYTES = 4 * 2**20
THREAD_NAME = "mrdnode-step"
_WIND_DOWN_S = 1.0


@dataclass
class Monitor:
    """What can be seen of a run from outside."""

    chain: str = ""
    moves: int = 0  # grows whenever a step takes or makes a message
    busy_s: dict[str, float] = field(default_factory=dict)  # by step, without its waits
    working: set[str] = field(default_factory=set)  # the steps that wait for nothing at this moment


def run_chain(
    chain: Chain,
    header: Any,
    messages: Iterable[Message],
    queue_bytes: int = QUEUE_BYTES,
    *,
    live: bool = True,
    xml: bytes = b"",
    monitor: Monitor | None = None,
    farm: Farm = in_turn,
    limits: Limits | None = None,
) -> Generator[Message, None, None]:
    """Yield images and notes as they are made; or, of an open-ended chain, what its last step makes.

    Closing the generator gives the scan up.
    """
    run = _Run(chain, header, queue_bytes, monitor or Monitor(), farm, limits)
    run.scan.live, run.scan.xml = live, xml
    run.scan.farm = None if farm is in_turn else farm
    outlet, open_ended, made = Outlet(chain, header), chain.open_ended, False
    try:
        run.start(messages)
        for message in run.results:
            made |= not isinstance(message, Text)
            yield outlet.finish(message) if isinstance(message, Image) and not open_ended else message
    finally:
        run.stop()
    if run.failure:
        raise run.failure
    if not made:
        yield _without_images(run, chain)


def _without_images(run: "_Run", chain: Chain) -> Text:
    if not run.readouts:
        held = f"{run.input_images} images but " if run.input_images else ""
        raise DataError(f"the scan holds {held}no raw readouts, so there is nothing to reconstruct")
    if chain.open_ended:
        raise DataError(f"step '{chain.steps[-1].name}' made nothing of the scan's {run.readouts} readouts")
    if run.noise_readouts < run.readouts:
        raise DataError(f"chain '{chain.name}' made no image from the scan's {run.readouts} readouts")
    return Text("the scan holds only noise, so there is no image")


class _Run:
    def __init__(
        self, chain: Chain, header: Any, queue_bytes: int, monitor: Monitor, farm: Farm, limits: Limits | None
    ) -> None:
        self.monitor, monitor.chain = monitor, chain.name
        self.results = Channel(queue_bytes)
        self.scan = Scan(header, lambda level, text: self.results.put(Text(text, level)), limits)
        self.failure: Exception | None = None
        self.readouts = self.noise_readouts = self.input_images = 0
        self._chain, wiring = chain, Wiring(queue_bytes, farm)
        end = End((Text,) if chain.open_ended else (Image, Text), self.results)
        self._inlet = wiring.inlet(chain.nodes, end, max(len(header.encoding), 1))
        self._stages = wiring.stages
        self._threads: list[threading.Thread] = []
        self._lock = threading.Lock()

    def start(self, messages: Iterable[Message]) -> None:
        self.scan.limits.check_header(self.scan.header)
        for step in self._chain.steps:
            try:
                step.gadget.check(self.scan)
            except Exception as error:
                raise blamed(step.name, error, "") from error
        work = [(partial(self._feed, messages), self._inlet)]
        for stage in self._stages:
            # Of an open end, the result is what the last stage makes, and not what goes around it.
            last = self._chain.open_ended and stage is self._stages[-1]
            onward = End((Message,), self.results) if last else stage.onward
            work.append((partial(self._step, stage, onward), onward))
        for task in work:
            self._threads.append(threading.Thread(target=self._guard, args=task, name=THREAD_NAME, daemon=True))
            self._threads[-1].start()

    def stop(self) -> None:
        self._abort()
        self.results.close(abort=True)
        # A thread may be deep in a computation or waiting on a silent peer; the error must not wait for it.
        deadline = time.monotonic() + _WIND_DOWN_S
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _abort(self) -> None:
        for stage in self._stages:
            stage.channel.close(abort=True)

    def _guard(self, task: Callable[[], None], onward: Inlet) -> None:
        try:
            task()
        except Aborted:
            return
        except Exception as error:
            with self._lock:
                self.failure = self.failure or error
            self._abort()
            self.results.close()
        else:
            # Every step before this one has finished too, so nothing more can reach the next.
            onward.close()

    def _feed(self, messages: Iterable[Message]) -> None:
        checked = set()
        for message in messages:
            if isinstance(message, Acquisitions):
                if len(message) and (layout := (message.encoding_number, message.data.shape[1])) not in checked:
                    self.scan.limits.check_readouts(message, self.scan.header)
                    checked.add(layout)
                self.readouts += len(message)
                self.noise_readouts += int(message.flagged(Flag.NOISE).sum())
            if isinstance(message, Image):
                self.input_images += 1
                _send(GivenImage(message), self._inlet)
            elif isinstance(message, Acquisitions | Waveform):
                _send(message, self._inlet)

    def _step(self, step: Stage, onward: Inlet) -> None:
        current: Message | None = None

        def inputs() -> Iterator[Message]:
            nonlocal current
            watch.pause()
            for message in step.channel:
                current = message
                if not step.in_pieces:
                    self.scan.limits.require_whole(message)
                watch.resume()
                yield message
                watch.pause()
            current = None
            watch.resume()

        watch = _Watch(self.monitor, step.name)
        try:
            for message in step.process(inputs(), self.scan):
                if not isinstance(message, step.makes):
                    raise MrdnodeError(f"it yielded {type(message).__name__}, which process() does not declare")
                watch.pause()
                _send(message, onward)
                watch.resume()
            watch.pause()
        except (Exception, SystemExit) as error:
            raise blamed(step.name, error, "" if current is None else current.place) from error
        for _ in step.channel:  # A gadget that returned early must not block those before it.
            pass


def _send(message: Message, inlet: Inlet) -> None:
    if not isinstance(message, Acquisitions) or len(message):
        inlet.send(message)


class _Watch:
    def __init__(self, monitor: Monitor, name: str) -> None:
        self._monitor, self._name = monitor, name
        monitor.busy_s.setdefault(name, 0)
        self.resume()

    def resume(self) -> None:
        self._monitor.moves += 1
        self._monitor.working.add(self._name)
        self._since_s = time.perf_counter()

    def pause(self) -> None:
        self._monitor.working.discard(self._name)
        self._monitor.busy_s[self._name] += time.perf_counter() - self._since_s
