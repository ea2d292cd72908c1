"""What the tests of vendors' files share."""

import shutil

import numpy as np

import mrdnode
from support import phantoms


def copied(folder, target):
    """A copy that can be edited."""
    target.mkdir(exist_ok=True)
    for path in folder.iterdir():
        if path.is_file():
            shutil.copyfile(path, target / path.name)
    return target


def edit(path, old, new):
    text = path.read_text("latin-1")
    assert old in text
    path.write_text(text.replace(old, new), "latin-1")


def main_images(path, **options):
    return [image for image in mrdnode.run(path, **options) if image.series == 0]


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def phantom_kspace(shape, coils):
    """`[[z,] y, coil, x]`"""
    return phantoms.coil_kspace(phantoms.cartesian_k(shape), shape, coils).astype(np.complex64)


def strongest_outside(pixels, margin):
    """The mean of the brightest edge of an image, over its peak: ghosts and wrapped objects show there."""
    edges = pixels[:margin], pixels[-margin:], pixels[:, :margin], pixels[:, -margin:]
    return max(edge.mean() for edge in edges) / pixels.max()
