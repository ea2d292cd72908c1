import itertools
import threading
from collections.abc import Iterator

import numpy as np
import pytest

from mrdnode.core import Acquisitions, DataError, Gadget, Image, MrdnodeError, Scan, Waveform
from mrdnode.core.chain import Chain, Step
from mrdnode.core.runner import run_chain
from mrdnode.core.standard import ACQUISITION_HEADER, WAVEFORM_HEADER
from support.scans import RawScan

HEADER = RawScan((2, 3)).header


def readout(number, value=1.0):
    return Acquisitions(
        np.zeros(1, ACQUISITION_HEADER), np.full((1, 1, 1024), value, np.complex64), None, np.r_[number]
    )


def image(value, scan):
    return Image.from_readouts(np.full((2, 3), value, np.float32), readout(0).headers, scan.encoding().recon)


def run(messages, *gadgets, **options):
    steps = [Step(type(gadget).__name__.lower(), gadget, "", "") for gadget in gadgets]
    return run_chain(Chain("test", "", steps), HEADER, messages, **options)


class Draw(Gadget):
    fail_at: int = -1

    def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Image]:
        for block in blocks:
            if block.numbers[0] == self.fail_at:
                raise ZeroDivisionError("planted")
            yield image(block.data.real.max(), scan)


def test_a_message_goes_around_a_busy_gadget_that_does_not_take_it():
    seen = threading.Event()

    class Slow(Gadget):
        def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Image]:
            next(blocks)
            yield image(seen.wait(10), scan)

    class Listen(Gadget):
        def process(self, waveforms: Iterator[Waveform], scan: Scan) -> Iterator[Waveform]:
            for waveform in waveforms:
                seen.set()
                yield waveform

    waveform = Waveform(np.zeros((1, 1), np.uint32), np.zeros((), WAVEFORM_HEADER))
    (result,) = run([readout(0), waveform], Slow(), Listen())
    assert result.data.all()


def test_order_holds_and_images_are_numbered_and_described():
    images = list(run([readout(number, number) for number in range(50)], Draw()))
    assert [(item.data.max(), item.header["image_index"]) for item in images] == [(n, n + 1) for n in range(50)]
    assert {"SeriesDescription", "WindowCenter", "WindowWidth", "ImageProcessingHistory"} <= set(images[0].meta)


def test_an_error_names_gadget_and_readout_and_stops_an_endless_scan():
    with pytest.raises(MrdnodeError, match="gadget 'draw' at readout 7: ZeroDivisionError: planted"):
        list(run(map(readout, itertools.count()), Draw(fail_at=7)))


def test_queues_are_bounded_in_bytes():
    fed, overfed = itertools.count(), threading.Event()

    def feed():
        for number in fed:
            if number > 30:
                overfed.set()
            yield readout(number)

    class Stuck(Gadget):
        def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Image]:
            yield image(overfed.wait(0.3), scan)

    results = run(feed(), Stuck(), queue_bytes=10 * readout(0).nbytes)
    assert not next(results).data.any()
    results.close()


def test_no_image_is_an_error():
    class Swallow(Gadget):
        def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Image]:
            yield from ()

    with pytest.raises(DataError, match="made no image from the scan's 2 readouts"):
        list(run([readout(0), readout(1)], Swallow()))
    with pytest.raises(DataError, match="no raw readouts"):
        list(run([], Draw()))


def test_an_image_with_nan_never_leaves():
    with pytest.raises(DataError, match="not finite"):
        list(run([readout(0, np.nan)], Draw()))


def test_a_gadget_that_exits_ends_only_its_scan():
    class Quit(Gadget):
        def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Image]:
            raise SystemExit(3)

    with pytest.raises(MrdnodeError, match="gadget 'quit': SystemExit"):
        list(run([readout(0)], Quit()))
