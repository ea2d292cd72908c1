"""Pictures for the manual. A benchmark redraws its own when it is given `--draw`."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image as Picture

from mrdnode.formats.images.pictures import side_by_side
from mrdnode.toolbox.arrays import Array

_PANEL_PX = 192


def draw(name: str, rows: list[dict[str, Array]]) -> None:
    """Each row of titled panels is shown in the window of its last one."""
    if "--draw" not in sys.argv:
        return
    strips = []
    for panels in rows:
        white = np.percentile(list(panels.values())[-1], 99.9)
        grey = {
            title: Picture.fromarray((255 * np.clip(panel / white, 0, 1) ** 0.7).astype(np.uint8))
            for title, panel in panels.items()
        }
        strips.append(side_by_side({title: np.array(tile.resize((_PANEL_PX,) * 2)) for title, tile in grey.items()}))
    Picture.fromarray(np.vstack([np.array(strip) for strip in strips])).save(
        Path(__file__).parents[1] / "docs" / "pictures" / f"{name}.png", optimize=True
    )
