"""Series over a stepped parameter, which `contrast` and `set` count."""

from collections.abc import Iterator, Sequence
from typing import Literal, TypeVar

import numpy as np

from mrdnode.core import DataError, Frame, Image, Scan
from mrdnode.core.standard import Array

Step = TypeVar("Step", Frame, Image)
Parameter = Literal["t2", "t1", "adc", "velocity"]  # what can be mapped from such a series


def counter(step: Frame | Image, name: str) -> int:
    return int(step.header[name] if isinstance(step, Image) else step.idx[name][0])


def main_series(images: Iterator[Image], others: list[Image]) -> Iterator[Image]:
    """The images of the main series. The rest are put in `others` meanwhile."""
    for image in images:
        if image.is_main:
            yield image
        else:
            others.append(image)


def gathered(steps: Iterator[Step], scan: Scan) -> Iterator[list[Step]]:
    """Each series in the order of set and contrast, as soon as the header's limits are filled."""
    open_series: dict[tuple[int, ...], dict[tuple[int, int], Step]] = {}
    for step in steps:
        number = step.series if isinstance(step, Image) else step.encoding_number
        key, label = (
            (number, counter(step, "slice"), counter(step, "phase")),
            (counter(step, "set"), counter(step, "contrast")),
        )
        if label in open_series.get(key, {}):
            yield _in_order(open_series.pop(key))
        open_series.setdefault(key, {})[label] = step
        limits = scan.encoding(number).limits
        whole = (limits["set"].maximum, limits["contrast"].maximum) >= max(open_series[key])
        if scan.live and whole and len(open_series[key]) == limits["set"].size * limits["contrast"].size > 2:
            yield _in_order(open_series.pop(key))
    yield from map(_in_order, open_series.values())


def _in_order(series: dict[tuple[int, int], Step]) -> list[Step]:
    return [series[label] for label in sorted(series)]


def header_values(
    scan: Scan, name: str, steps: Sequence[int], given: Sequence[float] | None = None, along: str = "contrast"
) -> Array:
    """`sequenceParameters.<name>` at these `steps` of the counter `along`. `given` takes the header's place."""
    parameters = scan.header.sequenceParameters
    values = given or (getattr(parameters, name) if parameters else [])
    values = [getattr(value, "bvalue", value) for value in values]
    if len(values) <= max(steps):
        raise DataError(
            f"idx.{along} reaches {max(steps)}, but {'the list given' if given else f'sequenceParameters.{name}'} "
            f"has {len(values)} values; each {along} needs its own"
        )
    chosen = np.array(values, float)[list(steps)]
    if len(np.unique(chosen)) < 2:
        raise DataError(f"the scan does not step sequenceParameters.{name}: every frame has {chosen[0]:g}")
    return chosen
