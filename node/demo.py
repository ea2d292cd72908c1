"""The demo: an emulated gated angiogram, through a real server, to images and an animation."""

import tempfile
from pathlib import Path

import numpy as np

from mrdnode.core import Image, Text
from mrdnode.formats.images.pictures import magnitudes, save_animation, side_by_side, to_grey
from mrdnode.formats.images.series import in_playing_order
from mrdnode.formats.mrd.sockets import Address
from mrdnode.formats.sink import whole_file
from mrdnode.formats.sources import open_source
from mrdnode.node import jobs
from mrdnode.node.emulation import Destinations, emulate
from mrdnode.node.report.page import write_report
from mrdnode.node.report.score import score
from mrdnode.node.server.listener import Server
from mrdnode.node.server.settings import NodeSettings
from mrdnode.node.terminal import progress, say
from mrdnode.toolbox.images.metrics import best_scale

_PROTOCOL = "gated-mra"
_TIMEOUT_S = 600


def run_demo(folder: Path) -> None:
    raw, hypr, gridding, truth = (str(folder / f"{name}.h5") for name in ("raw", "images", "gridding", "truth"))
    with (
        tempfile.TemporaryDirectory() as scratch,
        Server(NodeSettings(port=0, workers=1, noise_folder=Path(scratch))) as server,
    ):
        address = Address("127.0.0.1", server.port)
        say(Text(f"a node is listening on {address}"))
        emulate(_PROTOCOL, {}, Destinations(raw, address, "gated-hypr", hypr, truth, force=True), bar=True)
        with open_source(raw) as source, progress("Gridding", source.fraction_read, always=True):
            jobs.send(source, address, "gridding", jobs.Output(gridding, force=True), _TIMEOUT_S)
    series = {"gridding": _read(gridding), "HYPR": _read(hypr), "truth": _read(truth)}
    for name in ("gridding", "HYPR"):
        result = score(series[name], series["truth"])
        print(f"{name:9} NRMSE {result.nrmse:.2f}, curve error {result.curve_error:.2f}")
    _draw(
        {name: in_playing_order([image for image in images if image.series == 0]) for name, images in series.items()},
        folder,
    )
    with open_source(hypr) as source, whole_file(folder / "report.html", force=True) as path:
        write_report(source, path)
    print(f"images:    {hypr}\nanimation: {folder / 'comparison.gif'}\nreport:    {folder / 'report.html'}")


def _read(path: str) -> list[Image]:
    with open_source(path) as source:
        return [message for message in source.messages if isinstance(message, Image)]


def _draw(series: dict[str, list[Image]], folder: Path) -> None:
    truth = magnitudes(series["truth"])[:, 0]
    panels = [magnitudes(images)[:, 0] for images in series.values()]
    # Matched on the vessels, so that streaks do not dim a panel.
    vessels = truth > 0.3 * truth.max()
    scaled = np.stack([panel * best_scale(panel[vessels], truth[vessels]) for panel in panels], axis=1)
    grey = to_grey(np.sqrt(scaled))
    frames = [
        side_by_side(
            dict(zip(series, panels, strict=True)),
            f"heartbeat {image.header['repetition'] + 1}, phase {image.header['phase'] + 1}",
        )
        for panels, image in zip(grey, series["truth"], strict=True)
    ]
    with whole_file(folder / "comparison.gif", force=True) as path:
        save_animation(frames, path)
    with whole_file(folder / "comparison.png", force=True) as path:
        frames[len(frames) // 3].save(path)
