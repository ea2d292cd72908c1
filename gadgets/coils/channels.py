"""Fewer channels: PCA compression, and the combination of coil images."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mrdnode.core import Calibration, Frame, FrameSeries, Gadget, Image, KSpace, Scan
from mrdnode.core.standard import Array, ImageType
from mrdnode.gadgets.common.coil_basis import coils_of, first_of, mixed, slice_of
from mrdnode.toolbox.arrays import resize_centred
from mrdnode.toolbox.coils.channels import compression_matrix, root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import combine, espirit, referenced, strongest_mode, walsh

_FIRST_READOUTS, _CENTRAL_SAMPLES = 100, 16  # that Gadgetron's PCA looks at

Data = Frame | FrameSeries | KSpace | Calibration


class CompressCoils(Gadget):
    """Keep the strongest principal components of the channels (PCA), as found in the first data of each slice.

    The slice's reference lines and coil maps change with it.
    """

    in_pieces = True

    coils: int | None = Field(
        None,
        ge=1,
        description="How many virtual coils to keep; by default all. Fewer are faster, and unfold less well.",
    )
    method: Literal["pca", "pca-centre", "first"] = Field(
        "pca",
        description="`pca-centre` looks only at the echoes of the first readouts, as Gadgetron does. `first` keeps "
        "the first channels, and loses the others' signal.",
    )

    def process(self, messages: Iterator[Data], scan: Scan) -> Iterator[Data]:
        matrices: dict[tuple[int, ...], Array] = {}
        early: dict[tuple[int, int, int], list[Data]] = defaultdict(list)  # reference lines that wait for their matrix
        for message in messages:
            channels = coils_of(first_of(message))
            if self.coils is None or self.coils >= channels:
                yield message
                continue
            if not isinstance(message, FrameSeries):
                scan.limits.require(message.data.shape, "compressing the coils of a whole image", copies=2)
            for part in message.runs(message.idx["slice"]) if isinstance(message, Calibration) else [message]:
                key = (*slice_of(first_of(part)), channels)
                early[key].append(part)
                if key not in matrices and not isinstance(part, Calibration):
                    matrices[key] = self._matrix(_readouts(part), self.coils, scan)
                if key in matrices:
                    yield from _compressed(early.pop(key), matrices[key])
        for key, rest in early.items():
            # Some scanners put separate reference lines in an encoding space of their own.
            matrix = matrices.get((0, *key[1:]))
            yield from rest if matrix is None else _compressed(rest, matrix)

    def _matrix(self, readouts: Array, coils: int, scan: Scan) -> Array:
        if self.method == "first":
            return np.eye(coils, readouts.shape[1], dtype=np.complex64)
        if self.method == "pca-centre":
            readouts = resize_centred(readouts[:_FIRST_READOUTS], [min(_CENTRAL_SAMPLES, readouts.shape[2])])
            readouts = readouts - readouts.mean(axis=(0, 2), keepdims=True)
        matrix, kept = compression_matrix(readouts, coils)
        scan.note(f"{coils} of {readouts.shape[1]} coils keep {kept:.1%} of the signal", topic="compression")
        return matrix


def _compressed(messages: list[Data], matrix: Array) -> list[Data]:
    """The rows are orthonormal, so white noise keeps its variance."""
    return [mixed(message, matrix, first_of(message).noise_variance) for message in messages]


def _readouts(message: Frame | FrameSeries | KSpace) -> Array:
    if isinstance(message, KSpace):
        return message.data[:, message.lines].swapaxes(0, 1)
    return (message if isinstance(message, Frame) else message.all_views()).data


class CombineCoils(Gadget):
    """Combine the coil images of the main series into one, by the maps of `coil_maps` if the chain has that step."""

    in_pieces = True

    method: Literal["auto", "rss", "walsh", "espirit"] = Field(
        "auto",
        description="Without `coil_maps`, `auto` is `rss`, the root sum of squares, and `walsh` and `espirit` estimate "
        "maps from each image. Maps keep the phase, and leave less noise in the background. `rss` never uses any.",
    )
    complex: bool = Field(False, description="Emit complex images. Their phase is against the strongest virtual coil.")

    @model_validator(mode="after")
    def _complex_has_maps(self) -> Self:
        if self.complex and self.method == "rss":
            raise ValueError("complex needs method: walsh or espirit")
        return self

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        modes: dict[tuple[int, ...], Array] = {}
        for image in images:
            if not image.is_main:
                yield image
                continue
            maps = self._maps(image, modes, scan)
            pixels = (root_sum_of_squares(image.data) if maps is None else combine(image.data, maps))[None]
            kind = ImageType.COMPLEX if self.complex else ImageType.MAGNITUDE
            yield image.with_maps(None).edited(pixels if self.complex else np.abs(pixels), image_type=kind)

    def _maps(self, image: Image, modes: dict[tuple[int, ...], Array], scan: Scan) -> Array | None:
        if image.maps is not None:
            if self.method != "rss":
                return image.maps
            scan.note("combine_coils.method is rss, which does not use the coil maps")
        if self.method == "rss" or (self.method == "auto" and not self.complex):
            return None
        scan.limits.require(image.data.shape, "estimating coil maps from a whole image")
        # One phase reference per slice, so that phases can be compared between echoes and frames.
        key = (image.series, int(image.header["slice"]), len(image.data))
        mode = modes.setdefault(key, strongest_mode(image.data))
        return referenced((espirit if self.method == "espirit" else walsh)(image.data), mode)
