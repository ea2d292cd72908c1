"""The main series as a PNG montage or an animated GIF. Pixels lie as they do in the image, and in DICOM."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mrdnode.core.messages import Image, Text
from mrdnode.core.standard import Array
from mrdnode.formats.images.export import MainSeriesWriter
from mrdnode.formats.images.series import COUNTERS, by_depth
from mrdnode.formats.images.spectra import draw_spectra, is_spectra
from mrdnode.formats.sink import Format, Receipt, one_file

if TYPE_CHECKING:  # Every command imports this module, and few of them draw.
    from PIL import Image as Picture

_MOST_TILES = 144
_WHITE_PERCENTILE = 99.8
_FRAME_MS = 100
_CAPTION_PIXELS = 24


def magnitudes(images: Sequence[Image]) -> Array:
    """`[image, z, y, x]`, with coils combined. Real pixels keep their sign."""
    data = np.stack([image.data for image in images])
    return data[:, 0] if data.shape[1] == 1 and not np.iscomplexobj(data) else np.linalg.norm(data, axis=1)


def to_grey(pixels: Array) -> Array:
    """One window for all of `pixels`, so that brightness can be compared between them."""
    black = min(float(np.percentile(pixels, 100 - _WHITE_PERCENTILE)), 0.0)
    white = float(np.percentile(pixels, _WHITE_PERCENTILE))
    white = max(white, float(pixels.max()) / 4)  # Few pixels of an angiogram are bright.
    return np.asarray(np.clip((pixels - black) / (white - black or 1) * 255, 0, 255).round(), np.uint8)


def montage(tiles: Array) -> Array:
    count, height, width = tiles.shape
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    padded = np.pad(tiles, ((0, rows * columns - count), (0, 0), (0, 0)))
    return padded.reshape(rows, columns, height, width).swapaxes(1, 2).reshape(rows * height, -1)


def save_animation(frames: Sequence["Picture.Image"], path: Path, comment: str = "") -> None:
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MS, loop=0, comment=comment)


def side_by_side(panels: dict[str, Array], note: str = "") -> "Picture.Image":
    """Grey panels of one size in a row, each under its title."""
    row = np.hstack(list(panels.values()))
    from PIL import Image as Picture
    from PIL import ImageDraw, ImageFont

    picture = Picture.fromarray(np.pad(row, ((_CAPTION_PIXELS, _CAPTION_PIXELS if note else 0), (0, 0))))
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(15)
    for index, title in enumerate(panels):
        draw.text(((index + 0.5) * picture.width / len(panels), _CAPTION_PIXELS / 2), title, 255, font, "mm")
    draw.text((picture.width / 2, picture.height - _CAPTION_PIXELS / 2), note, 200, font, "mm")
    return picture


class _PictureWriter(MainSeriesWriter):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def _keep(self, image: Image) -> None:
        super()._keep(self._finite(self._real(image)))

    def _grey(self) -> Array:
        return to_grey(magnitudes(by_depth(self._series())))

    def _with_square_pixels(self, grey: Array) -> "Picture.Image":
        header = self._images[0].header
        pixel_mm = header["field_of_view"][:2] / np.maximum(header["matrix_size"][:2], 1)
        from PIL import Image as Picture

        picture = Picture.fromarray(grey)
        if not (pixel_mm > 0).all():
            return picture
        width, height = np.round(picture.size * np.minimum(pixel_mm / pixel_mm.min(), 8)).astype(int)
        return picture.resize((int(width), int(height)), Picture.Resampling.BICUBIC)


class PngWriter(_PictureWriter):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._spectra: list[Image] = []

    def _add(self, image: Image) -> None:
        if is_spectra(image):
            self._spectra.append(image)
        else:
            super()._add(image)

    def finish(self) -> Receipt:
        maps = [image for image in self._images if "ChemicalShift_ppm" in image.meta]
        if self._spectra and (maps or self._spectra[0].data[0].size == 1):
            drawn = draw_spectra(maps, self._spectra, self._path, self._provenance)
            others = [image for image in self._images + self._spectra if image not in drawn]
            self._leave_out(others, "the figure is of the first volume")
            return self._receipt(len(drawn))
        self._leave_out(self._spectra, "spectra are drawn only with their maps")
        grey = self._grey()
        tiles = grey.reshape(-1, *grey.shape[2:])
        shown = np.linspace(0, len(tiles) - 1, min(len(tiles), _MOST_TILES)).round().astype(int)
        if len(shown) < len(tiles):
            self._remark(Text(f"the montage shows {len(shown)} of the {len(tiles)} slices, at even steps"))
        from PIL.PngImagePlugin import PngInfo

        (notes := PngInfo()).add_text("Comment", self._provenance)
        self._with_square_pixels(montage(tiles[shown])).save(self._path, "PNG", pnginfo=notes)
        return self._receipt(len(set(shown // grey.shape[1])))


class GifWriter(_PictureWriter):
    """Plays a series in time with its slices side by side, a single volume slice by slice, and several as MIPs."""

    def _keep(self, image: Image) -> None:
        super()._keep(image)
        if len(self._images) > 1:
            self._images[-2:] = [each.edited(each.data.max(axis=1, keepdims=True)) for each in self._images[-2:]]

    def finish(self) -> Receipt:
        grey = self._grey()
        slices = len({int(image.header["slice"]) for image in self._images})
        times = Counter(image.header[list(COUNTERS[:-1])].item() for image in self._images)
        whole = not any(count % slices for count in times.values())  # or else a frame would mix times
        per_frame = grey.shape[1] * (slices if whole else 1)
        frames = grey.reshape(-1, per_frame, *grey.shape[2:])
        frames = frames.swapaxes(0, 1) if len(frames) == 1 else frames
        save_animation([self._with_square_pixels(montage(tiles)) for tiles in frames], self._path, self._provenance)
        if grey.shape[1] < self._shape[1]:
            self._remark(Text("each volume is shown as its maximum intensity projection"))
        return self._receipt(len(grey))


PNG = Format("png", (".png",), one_file(PngWriter))
GIF = Format("gif", (".gif",), one_file(GifWriter))
