"""Acts as a scanner towards one server."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import product
from typing import NamedTuple

import numpy as np

from mrdnode.conformance import phantom
from mrdnode.conformance.findings import Findings
from mrdnode.conformance.messages import MessageChecks
from mrdnode.conformance.streams import framed
from mrdnode.core.errors import MrdnodeError
from mrdnode.core.messages import Acquisitions, Image, Message, Text, Waveform
from mrdnode.core.standard import Array
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.sockets import Address, Sender, connect

_USUAL_CONFIGS = ("default.xml", "simplefft")
_GADGETS = (
    "RemoveROOversampling",
    "AcquisitionAccumulateTrigger",
    "BucketToBuffer",
    "SimpleRecon",
    "ImageArraySplit",
    "Extract",
)
_PIECE_BYTES = (1, 2, 3, 61, 339, 1021)
_MOST_IMAGES = 200
_LEAST_CORRELATION = 0.8


class Case(NamedTuple):
    name: str
    payloads: Iterable[bytes]
    images: set[tuple[int, int]] | None = None  # by slice and repetition; None where any orderly end will do
    optional: bool = False


def check_server(address: Address, config: str | None, timeout_s: float, findings: Findings) -> str:
    """Gives the config that was used: by default Gadgetron's or FIRE's plain one, whichever yields an image."""
    working = (name for name in _USUAL_CONFIGS if _replies(address, next(_cases(name)), timeout_s, Findings())[0])
    config = config or next(working, _USUAL_CONFIGS[0])
    for case in _cases(config):
        findings.cases.append(case.name)
        try:
            images, texts, ended = _replies(address, case, timeout_s, findings)
        except MrdnodeError as error:
            if len(findings.cases) == 1:
                raise
            findings.add("server.no-close", "the connection", error)
            continue
        if images:
            _check_images(images, case, findings)
        elif case.images and ended:
            findings.add(
                "server.refused" if case.optional else "server.no-image",
                "the reply",
                texts[-1] if texts else "no text either",
            )
    return config


def _cases(config: str) -> Iterator[Case]:
    name, header, lines, one = (
        wire.ConfigName(config),
        wire.HeaderXml(phantom.header_xml()),
        phantom.readouts(),
        {(0, 0)},
    )
    gadgets = "".join(
        f"<gadget><dll>gadgetron_mricore</dll><classname>{each}Gadget</classname></gadget>" for each in _GADGETS
    )
    text = wire.ConfigText(
        f"<configuration><version>2</version><readers/><writers/><stream>{gadgets}</stream></configuration>"
    )
    mixed = [item for at in range(0, len(lines), 4) for item in (phantom.ecg(1000 + 4 * at), lines[at : at + 4])]

    def encoded(*messages: Message) -> list[bytes]:
        return list(map(wire.encode, messages))

    yield Case("an ordinary scan", encoded(name, header, lines), one)
    several = encoded(name, wire.HeaderXml(phantom.header_xml(3, 2)), phantom.readouts(3, 2))
    yield Case("slices and repetitions", several, set(product(range(3), range(2))))
    yield Case("a config as text", encoded(text, header, lines), one, optional=True)
    parameters = wire.Parameters(json.dumps({"parameters": {"config": config}}))
    yield Case("JSON parameters", encoded(name, header, parameters, lines), one, optional=True)
    yield Case(
        "a header that ends with NUL", encoded(name, wire.HeaderXml(header.xml + b"\0"), lines), one, optional=True
    )
    yield Case("waveforms in between", encoded(name, header, *mixed), one)
    yield Case("data in small pieces", _in_pieces(b"".join(encoded(name, header, lines))), one)
    yield Case("an empty scan", encoded(name, header))
    yield Case("a close after the config", encoded(name))
    yield Case("a close in the middle of a scan", encoded(name, header, lines[: len(lines) // 3]))
    yield Case("an ordinary scan after all that", encoded(name, header, lines), one)


def _in_pieces(raw: bytes) -> Iterator[bytes]:
    ends = np.cumsum(np.resize(_PIECE_BYTES, len(raw) // 200))
    for start, end in zip([0, *ends], [*ends, None], strict=True):
        time.sleep(3e-4)  # Or the pieces would be joined again on the way.
        yield raw[start:end]


def _replies(address: Address, case: Case, timeout_s: float, findings: Findings) -> tuple[list[Image], list[str], bool]:
    """The images, the last words, and whether the server ended in time."""
    images: list[Image] = []
    texts: list[str] = []
    checks = MessageChecks(findings, stream=True)
    deadline_s = time.monotonic() + timeout_s

    def read_into(buffer: memoryview) -> int:
        if time.monotonic() > deadline_s:
            raise TimeoutError
        try:
            return connection.receive(buffer, lambda: time.monotonic() > deadline_s)
        except ConnectionError:
            return 0

    with closing(connection := connect(address)):
        (sender := Sender(connection, case.payloads)).start()
        try:
            for reply in framed(wire.Decoder(read_into, "the reply"), findings, "server.no-close"):
                if isinstance(reply, Image):
                    checks.add(reply)
                    images += [reply][: _MOST_IMAGES - len(images)]
                elif isinstance(reply, Text):
                    texts = [reply.text.strip().rpartition("\n")[2]]
                elif isinstance(reply, wire.HeaderXml | Acquisitions | Waveform):
                    findings.add("server.message", "the reply", type(reply).__name__)
        except TimeoutError:
            findings.add("server.timeout", "the reply", f"no close after {timeout_s:g} s")
            return images, texts, False
        finally:
            sender.hang_up()
    return images, texts, True


def _check_images(images: Sequence[Image], case: Case, findings: Findings) -> None:
    if case.images is None:
        return
    main = [image for image in images if image.series == min(each.series for each in images)]
    counters = sorted((int(image.header["slice"]), int(image.header["repetition"])) for image in main)
    if counters != sorted(case.images):
        findings.add("server.counters", "the main series", f"(slice, repetition) {counters}, not {sorted(case.images)}")
    for number, image in enumerate(main):
        header, place = image.header, f"image {number}"
        offset_mm = header["position"] - phantom.centre_mm(int(header["slice"]) * (counters == sorted(case.images)))
        fov_mm, wanted_mm = header["field_of_view"][:2], np.array(phantom.SHAPE) * phantom.PIXEL_MM
        offset_mm = offset_mm if counters == sorted(case.images) else phantom.AXES[:2] @ offset_mm
        if not (
            np.linalg.norm(offset_mm) < phantom.PIXEL_MM
            and abs(header["slice_dir"] @ phantom.AXES[2]) > 0.999
            and np.allclose(np.sort(fov_mm), wanted_mm, rtol=0.02)
        ):
            findings.add(
                "server.geometry", place, f"centre {header['position']}, normal {header['slice_dir']}, {fov_mm} mm"
            )
        elif image.data.size and np.isfinite(image.data).all() and (problem := _misplacement(image)):
            findings.add("server.orientation", place, problem)


def _misplacement(image: Image) -> str | None:
    """Either sign of correlation will do, since a server may invert the contrast."""
    pixels = np.linalg.norm(np.abs(image.data[:, image.data.shape[1] // 2]).astype(float), axis=0)
    x_mm, y_mm = (
        (np.arange(size) - size // 2) * fov / size
        for size, fov in zip(pixels.shape[::-1], image.header["field_of_view"], strict=False)
    )
    offsets_mm = x_mm[:, None] * _direction(image, "ImageRowDir", "read_dir") + y_mm[:, None, None] * _direction(
        image, "ImageColumnDir", "phase_dir"
    )
    truth = phantom.brightness(*np.moveaxis(offsets_mm @ phantom.AXES[:2].T, -1, 0))
    variants = {
        "": pixels,
        "it is mirrored along x": _mirrored(pixels, (1,)),
        "it is mirrored along y": _mirrored(pixels, (0,)),
        "it is turned by 180°": _mirrored(pixels, (0, 1)),
        "its pixels are stored with y fastest": pixels.reshape(pixels.shape[::-1]).T,
        "it is shifted by half the field of view": np.fft.fftshift(pixels),
    }
    with np.errstate(all="ignore"):
        scores = {
            name: abs(np.nan_to_num(np.corrcoef(each.ravel(), truth.ravel())[0, 1])) for name, each in variants.items()
        }
    if scores[""] >= _LEAST_CORRELATION:
        return None
    return next(
        (name for name in scores if scores[name] >= _LEAST_CORRELATION),
        f"a correlation of {scores['']:.2f} with the object",
    )


def _mirrored(pixels: Array, axes: tuple[int, ...]) -> Array:
    """About pixel `N // 2`, as a transform of the wrong sign mirrors."""
    return np.roll(np.flip(pixels, axes), [1 - pixels.shape[axis] % 2 for axis in axes], axes)


def _direction(image: Image, attribute: str, field: str) -> Array:
    try:
        return np.array(image.meta[attribute], float).reshape(3)
    except (KeyError, ValueError):
        return np.asarray(image.header[field])
