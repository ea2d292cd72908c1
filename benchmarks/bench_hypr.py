"""Every HYPR variant beside gridding, on sparse and dense subjects; and the delay on a running server."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from measure import DATA, finish, heading, row, target

import numpy as np
from emulated import Emulated, images_of
from figures import draw

from mrdnode.core import Acquisitions, Flag, Image, Message
from mrdnode.formats.images.pictures import magnitudes
from mrdnode.formats.images.series import in_playing_order
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.sockets import Address
from mrdnode.node.client import exchange
from mrdnode.node.report.score import score
from mrdnode.node.server.listener import Server
from mrdnode.node.server.settings import NodeSettings
from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.images.metrics import best_scale

VARIANTS = ("original", "wright-huang", "local", "iterative", "subspace")


def noisier(scan: Emulated) -> list[Message]:
    rng = np.random.default_rng(0)
    deviation = scan.scan.setup.protocol.receiver.noise / 4

    def added(block: Acquisitions) -> Acquisitions:
        noise = rng.standard_normal((*block.data.shape, 2), np.float32).view(np.complex64)[..., 0]
        return block.edited(block.data + deviation * noise * ~block.flagged(Flag.NOISE)[:, None, None])

    return [added(item) if isinstance(item, Acquisitions) else item for item in scan.messages]


def subtracted(scan: Emulated, messages: list[Message]) -> list[Message]:
    """For plain gridding, which knows nothing of masks."""
    views = Acquisitions.join(
        [item for item in messages if isinstance(item, Acquisitions) and not item.flagged(Flag.NOISE).any()]
    )
    noise = [
        item[item.flagged(Flag.NOISE)]
        for item in messages
        if isinstance(item, Acquisitions) and item.flagged(Flag.NOISE).any()
    ]
    mask, contrast = (views[views.idx["set"] == number] for number in (0, 1))
    return [*noise, contrast.edited(contrast.data - mask.data)]


def compare(title: str, scan: Emulated, chain: str) -> None:
    """The SNR is the mean signal of the object over what a little more noise in the samples does to it."""
    heading(f"HYPR, {title}: NRMSE, curve error, SNR over gridding's")
    truth = magnitudes(in_playing_order(images_of(scan.truth)))
    inside, snrs = truth > 0.2 * truth.max(), {}
    for name in ("gridding", *VARIANTS):
        inputs = [scan.messages, noisier(scan)]
        run: Any = partial(scan.run, chain, hypr__variant=name)
        if name == "gridding":
            run = partial(scan.run, "gridding")
            inputs = [subtracted(scan, each) for each in inputs] if chain == "gated-hypr-dsa" else inputs
        results, again = (images_of(run(messages=each)) for each in inputs)
        first, second = (magnitudes(in_playing_order(each)) for each in (results, again))
        snrs[name], result = first[inside].mean() / (second - first)[inside].std(), score(results, scan.truth)
        curve = "    " if result.curve_error is None else f"{result.curve_error:.2f}"
        row(name, f"{result.nrmse:.2f}  {curve}  {snrs[name] / snrs['gridding']:.1f}")
    if chain == "gated-hypr-dsa":
        target("default: curve error", result.curve_error or np.inf, at_most=0.10)
        target("default: NRMSE", result.nrmse, at_most=0.25)


def breathed(scan: Emulated, shift_px: tuple[float, float]) -> list[Message]:
    """The mask breath-hold is shifted, and its tissue is up to 10% brighter or darker in each beat."""
    gains = np.random.default_rng(0).uniform(0.9, 1.1, 1000)

    def moved(block: Acquisitions) -> Acquisitions:
        if block.trajectory is None:
            return block
        k = block.trajectory[..., :2] / (2 * np.linalg.norm(block.trajectory[..., :2], axis=2).max())
        factors = gains[block.idx["repetition"], None] * np.exp(-2j * np.pi * k @ shift_px)
        in_mask = (block.idx["set"] == 0) & ~block.flagged(Flag.NOISE)
        return block.edited((block.data * np.where(in_mask[:, None], factors, 1)[:, None]).astype(np.complex64))

    return [moved(item) if isinstance(item, Acquisitions) else item for item in scan.messages]


def as_published(title: str, scan: Emulated, chain: str, messages: list[Message]) -> dict[str, Array]:
    """Gridding, the published form with plain subtraction, and the default; the pictures are of one arterial frame."""
    heading(f"HYPR, {title}: NRMSE, curve error")
    masked = chain == "gated-hypr-dsa"
    plain: dict[str, Any] = {"subtract_mask__fit": False} if masked else {}
    runs = {
        "gridding": scan.run("gridding", subtracted(scan, messages) if masked else messages),
        "published": scan.run(chain, messages, hypr__variant="original", **plain),
        "default": scan.run(chain, messages),
    }
    truth, panels = magnitudes(in_playing_order(images_of(scan.truth))), {}
    inside = truth > 0.2 * truth.max()
    for name, results in runs.items():
        result, pixels = score(results, scan.truth), magnitudes(in_playing_order(images_of(results)))
        row(name, f"{result.nrmse:.2f}  {result.curve_error:.2f}")
        panels[name] = pixels[7, 0] * best_scale(pixels[inside], truth[inside])
    return panels | {"truth": truth[7, 0]}


def noisy_chest() -> None:
    settings: dict[str, Any] = {"sequence__matrix": 128, "sequence__gating__phases": 1}
    settings |= {"receiver__coils": 6, "receiver__noise": 2e-3}
    masked, plain = Emulated("gated-dsa", **settings), Emulated("gated-dsa", sequence__mask=False, **settings)
    rows = [
        as_published("a noisy chest, less a mask that moved", masked, "gated-hypr-dsa", breathed(masked, (2, -1.5))),
        as_published("a noisy chest, not subtracted", plain, "gated-hypr", plain.messages),
    ]
    draw("hypr", rows)


def delay(scan: Emulated) -> None:
    heading("HYPR, gated-hypr-dsa at 256² and 8 coils on a running server")
    sent_s = 0.0

    def outgoing() -> Iterator[Message]:
        nonlocal sent_s
        yield from [wire.ConfigName("gated-hypr-dsa"), *scan.with_header()]
        sent_s = time.perf_counter()

    with Server(NodeSettings(port=0)) as server:
        replies = exchange(Address("127.0.0.1", server.port), outgoing(), 600)
        delay_s = max(time.perf_counter() for reply in replies if isinstance(reply, Image)) - sent_s
    duration_s = scan.scan.duration_s
    target(f"last readout to last image, over the scan's {duration_s:.0f} s", delay_s / duration_s, at_most=0.1)


def main() -> None:
    noisy_chest()
    chest = Emulated("gated-dsa")
    compare("vessels in a chest, subtracted", chest, "gated-hypr-dsa")
    delay(chest)
    heading("HYPR, the same chest, with a mask of 17 beats at other angles: NRMSE, curve error")
    other = Emulated("gated-dsa", 1, sequence__frames=17, start_time_s=35_000)
    mixed: list[Message] = [
        item[(item.idx["set"] == number) & (item.flagged(Flag.NOISE) <= 1 - number)]
        for number, source in enumerate((other, chest))
        for item in source.messages
        if isinstance(item, Acquisitions)
    ]
    result = score(chest.run("gated-hypr-dsa", mixed), chest.truth)
    row("default", f"{result.nrmse:.2f}  {result.curve_error:.2f}")
    if (DATA / "anatomy").is_dir():
        head = {"kind": "image", "file": str(DATA / "anatomy" / "head-angiogram.nii.gz"), "bolus": True}
        slab: dict[str, Any] = {
            "sequence__fov_mm": 200,
            "sequence__thickness_mm": 140,
            "sequence__gating": {"phases": 1},
        }
        scan = Emulated("gated-mra", sequence__matrix=192, subject=head, receiver={"coils": 4, "noise": 1e-5}, **slab)
        compare("real head angiogram, simulated bolus", scan, "gated-hypr")
        rat = {"kind": "image", "file": str(DATA / "anatomy" / "rat-heart-cine.npy")}
        dense: dict[str, Any] = {"sequence__matrix": 192, "sequence__fov_mm": 290, "subject": rat, "receiver__coils": 4}
        scan = Emulated("gated-mra", sequence__gating={"phases": 2, "interval_ms": 400}, **dense)
        compare("real rat heart, gated", scan, "gated-hypr")
        scan = Emulated("gated-mra", sequence__gating=None, sequence__order="golden", sequence__frames=40, **dense)
        compare("real rat heart, not gated", scan, "hypr")


if __name__ == "__main__":
    main()
    finish()
