"""Chains written in Python: a list of steps, among which may be plain functions of arrays."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import ConfigDict, create_model, model_serializer

from mrdnode.core import Calibration, ChainError, DataError, Frame, Gadget, Image, KSpace, Readouts, Scan
from mrdnode.core.display import with_sizes
from mrdnode.core.documents import Document
from mrdnode.core.errors import unknown
from mrdnode.core.standard import PIXEL_TYPES, Array, ImageType
from mrdnode.node.catalogue import Catalogue

_ROUNDING = 1e-6  # of the peak: what a float32 FFT there and back leaves in an empty line


class _FunctionStep(Gadget):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    function: ClassVar[Callable[..., Any]]
    axes: ClassVar[tuple[str, ...]]
    offers: ClassVar[tuple[str, ...]] = ()  # the parts of a message that the function may ask for, by their names

    def __init__(self, /, *arrays: Any, **parameters: Any) -> None:
        if arrays:
            name = type(self).__name__
            raise TypeError(f"{name} is a step, and takes its parameters by name; {name}.function takes an array")
        super().__init__(**parameters)

    @model_serializer
    def _for_the_record(self) -> dict[str, Any]:
        plain = bool | int | float | str | None
        return {key: value if isinstance(value, plain) else f"<{type(value).__name__}>" for key, value in self}

    def _applied(self, message: Any, any_channels: bool = False) -> Array:
        """The function gets a copy, since other branches may hold the same message."""
        function, shape = type(self).function, message.data.shape
        extras = {
            name: getattr(message, name) for name in self.offers if name in inspect.signature(function).parameters
        }
        result = function(message.data.copy(), **extras, **dict(self))
        found = np.shape(result)
        if len(found) != len(shape) or found[any_channels:] != shape[any_channels:]:
            wrong = "nothing" if result is None else list(found)
            raise DataError(f"it must return an array {with_sizes(self.axes, shape)}, but returned {wrong}")
        return np.asarray(result)


class _OnImages(_FunctionStep):
    axes = ("channel", "z", "y", "x")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            if image.is_main:
                pixels = as_pixels(self._applied(image, any_channels=True))
                image = image.edited(pixels, image_type=_image_type(pixels, image))
            yield image


class _OnKSpace(_FunctionStep):
    axes = ("coil", "kz", "ky", "kx")

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        for kspace in spaces:
            data = self._applied(kspace).astype(np.complex64)
            # Later steps must know of lines that the function has filled or emptied.
            peaks = np.abs(data).max(axis=(0, 3))
            yield replace(kspace, data=data, lines=peaks > np.where(kspace.lines, 0, _ROUNDING * peaks.max()))


class _OnReadouts(_FunctionStep):
    axes = ("readout", "coil", "sample")
    offers = ("headers", "trajectory")

    def process(
        self, blocks: Iterator[Readouts | Calibration | Frame], scan: Scan
    ) -> Iterator[Readouts | Calibration | Frame]:
        for block in blocks:
            yield block.edited(self._applied(block).astype(np.complex64))


_KINDS: dict[str, type[_FunctionStep]] = {"image": _OnImages, "kspace": _OnKSpace, "readouts": _OnReadouts}


def step(on: Literal["image", "kspace", "readouts"]) -> Callable[[Callable[..., Any]], type[Gadget]]:
    """Make a gadget of a function that takes an array and returns one of that shape: `@mrdnode.step("image")`.

    The array is `image[channel, z, y, x]`, `kspace[coil, kz, ky, kx]` or `readouts[readout, coil, sample]`. Further
    arguments are the step's parameters, but for `headers` and `trajectory`, which are those of the readouts.
    """
    if not isinstance(on, str):
        raise ChainError("say what the function takes: @mrdnode.step('image'), ('kspace') or ('readouts')")
    if on not in _KINDS:
        raise ChainError(unknown("kind of array", on, _KINDS))

    def as_gadget(function: Callable[..., Any]) -> type[Gadget]:
        name, base = getattr(function, "__name__", ""), _KINDS[on]
        new_class: Callable[..., type[_FunctionStep]] = create_model
        gadget = new_class(
            name if name.isidentifier() else "function",
            __base__=base,
            __module__=getattr(function, "__module__", __name__),
            __doc__=function.__doc__ or f"A function of `{on}[{', '.join(base.axes)}]`.",
            **{key: field for key, field in _parameters(function).items() if key not in base.offers},
        )
        gadget.function = function
        return gadget

    return as_gadget


def _parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """Those after the array, as pydantic's fields."""
    if not inspect.isfunction(function):  # Such as `np.abs`, whose other arguments are not ours to set.
        return {}
    return {
        each.name: (
            Any if each.annotation is each.empty else each.annotation,
            ... if each.default is each.empty else each.default,
        )
        for each in list(inspect.signature(function, eval_str=True).parameters.values())[1:]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }


def as_pixels(array: Any) -> Array:
    """Single precision, as every chain has it, unless they are integers that ISMRMRD can hold."""
    pixels = np.asarray(array)
    if pixels.dtype.kind in "iu" and pixels.dtype in PIXEL_TYPES.values():
        return pixels
    return pixels.astype(np.complex64 if np.iscomplexobj(pixels) else np.float32)


def _image_type(pixels: Array, before: Image) -> int:
    if np.iscomplexobj(pixels):
        return ImageType.COMPLEX
    if (kind := int(before.header["image_type"])) not in (ImageType.COMPLEX, ImageType.MAGNITUDE):
        return kind
    return ImageType.REAL if pixels.min() < 0 else ImageType.MAGNITUDE


def as_document(steps: Sequence[Any], catalogue: Catalogue) -> Document:
    """The list as a chain file called `steps`, with a line for each. Gadgets given as objects join the catalogue."""
    if not isinstance(steps, list | tuple):
        raise ChainError(f"a chain is a name, a file or a list of steps, not a {type(steps).__name__}")
    lines: dict[Any, int] = {("steps", index): index + 1 for index in range(len(steps))}
    return Document("steps", {"steps": _entry(steps, catalogue)}, lines)


def _entry(entry: Any, catalogue: Catalogue) -> Any:
    if isinstance(entry, Gadget):
        return {catalogue.add(type(entry)): {key: getattr(entry, key) for key in entry.model_fields_set}}
    if isinstance(entry, type) and issubclass(entry, Gadget):
        return catalogue.add(entry)
    if isinstance(entry, list | tuple):
        return [_entry(each, catalogue) for each in entry]
    if isinstance(entry, Mapping):
        return {_entry(key, catalogue): _value(key, value, catalogue) for key, value in entry.items()}
    if callable(entry):
        raise ChainError("a function in a chain says what it takes, as in mrdnode.step('image')(function)")
    return entry


def _value(key: Any, value: Any, catalogue: Catalogue) -> Any:
    """A gadget's parameters stay as they are; what follows any other word holds steps."""
    if key == "branches" and isinstance(value, Mapping):
        return {name: _entry(steps, catalogue) for name, steps in value.items()}
    return _entry(value, catalogue) if isinstance(key, str) and key not in catalogue else value
