"""The one way to change the coil basis, so that samples, maps and composites stay in step."""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from mrdnode.core import Acquisitions, Frame, FrameSeries, KSpace
from mrdnode.core.standard import Array
from mrdnode.toolbox.coils.sensitivities import unit_length

Mixable = TypeVar("Mixable", bound=Acquisitions | FrameSeries | KSpace)


def first_of(message: Acquisitions | FrameSeries | KSpace) -> Acquisitions | KSpace:
    return message.frames[0] if isinstance(message, FrameSeries) else message


def coils_of(message: Acquisitions | KSpace) -> int:
    return int(message.data.shape[0 if isinstance(message, KSpace) else 1])


def slice_of(message: Acquisitions | KSpace) -> tuple[int, int]:
    """Its encoding space and slice."""
    return message.encoding_number, int(message.headers["idx"]["slice"][0])


def mixed(message: Mixable, matrix: Array, noise_variance: float | None) -> Mixable:
    """In the coils that the rows of `matrix[new coil, coil]` define, whose noise is `noise_variance`."""
    new_maps: dict[int, Array] = {}  # Frames of a series share theirs.

    def of_images(images: Array) -> Array:
        return np.tensordot(matrix, images, 1)

    def one(part: Acquisitions | KSpace) -> Acquisitions | KSpace:
        if part.maps is not None and id(part.maps) not in new_maps:
            new_maps[id(part.maps)] = unit_length(of_images(part.maps))
        basis = matrix if part.basis is None else matrix @ part.basis
        part = replace(part, data=of_images(part.data)) if isinstance(part, KSpace) else part.edited(matrix @ part.data)
        reference = part.reference and mixed(part.reference, matrix, noise_variance)
        maps = new_maps.get(id(part.maps))
        return replace(part, maps=maps, basis=basis, noise_variance=noise_variance, reference=reference)

    if not isinstance(message, FrameSeries):
        return cast(Mixable, one(message))
    frames = [cast(Frame, one(frame)) for frame in message.frames]
    composite = None if message.composite is None else of_images(message.composite)
    return cast(Mixable, replace(message, frames=frames, composite=composite))
