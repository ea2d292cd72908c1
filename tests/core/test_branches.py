import re
from pathlib import Path

import numpy as np
import pytest

from mrdnode.core import ChainError
from mrdnode.node import reconstruct
from support import phantoms
from support.commands import mrdnode
from support.scans import RawScan, cartesian_lines, pixels, trajectory_scan

SHAPE = (24, 32)
SPOKES = phantoms.spokes(np.arange(40) * np.pi / 40, 64)
_, TWO_SERIES, JOINED = re.findall(
    r"```yaml\n(.*?)```", (Path(__file__).parents[2] / "docs/chains.md").read_text(), re.S
)
PLUG_INS = """
from collections.abc import Iterator
from mrdnode.core import Frame, Gadget, Image, Scan, State

WARM = State("warm images", "put 'heat' before it")

class Heat(Gadget):
    gives = (WARM,)
    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        return images

class Serve(Gadget):
    needs = (WARM,)
    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        return images

class Count(Gadget):
    def process(self, frames: Iterator[Frame], images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        count = len(list(frames))
        return (image.edited(image.data * count) for image in images)
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "own.py").write_text(PLUG_INS)

    def run(scan, text, **settings):
        (tmp_path / "chain.yaml").write_text(text)
        raw = scan.save(tmp_path / "raw")
        return reconstruct(raw, tmp_path / "chain.yaml", settings=settings, gadget_folders=[tmp_path])

    return run


def series(shape=SHAPE, frames=1):
    scan, lines = RawScan(shape, step_1=shape[0], repetition=frames), cartesian_lines(shape, 2)
    for repetition, line in np.ndindex(frames, shape[0]):
        scan.add(lines[line] * (1 + repetition), step_1=line, repetition=repetition)
    return scan


def names(result):
    return {image.image_series_index: image.meta["SeriesDescription"] for image in result}


def test_each_branch_is_a_series_with_its_name_and_the_pixels_of_its_steps(run):
    scan = trajectory_scan(SPOKES, SHAPE, 4)
    result = run(scan, TWO_SERIES)
    assert names(result) == {0: "gridded", 1: "sense"}
    for number, steps in enumerate(["grid, combine_coils", "cg_sense"]):
        alone = run(scan, f"steps: [include: prepare-radial, frames, {steps}]")
        assert np.array_equal(pixels(result, number), pixels(alone))
        assert result.series(number)[0].meta["ImageProcessingHistory"] == alone[0].meta["ImageProcessingHistory"]


def test_a_join_takes_its_branches_in_order(run):
    scan = trajectory_scan(SPOKES, SHAPE, 4)
    both, joined = run(scan, TWO_SERIES), run(scan, JOINED, **{"difference.match_scale": False})
    assert names(joined) == {0: "difference"}
    assert np.array_equal(pixels(joined), pixels(both, 1) - pixels(both, 0))


def test_a_join_that_reads_one_branch_to_its_end_does_not_stall_the_other(run):
    steps = "branches: {raw: [], made: [fill_kspace, fft, combine_coils]}, join: count"
    result = run(series((128, 256), 40), f"steps: [include: prepare-cartesian, frames, {steps}]")
    assert len(result) == 40
    assert phantoms.error(pixels(result)[0], 40 * phantoms.picture((128, 256), 2)) < 1e-5


def test_nested_branches_later_steps_and_settings(run, tmp_path):
    inner = "branches: {c: [scale: {factor: 2}], d: [scale: {factor: 3}]}"
    text = f"steps: [include: cartesian, branches: {{a: [], b: [{inner}], e: [scale]}}, scale: {{as: all, factor: 10}}]"
    result, truth = run(series(), text, **{"e.scale.factor": 5}), phantoms.picture(SHAPE, 2)
    assert names(result) == {0: "a", 1: "b: c", 2: "b: d", 3: "e"}
    assert [image.data.max() / truth.max() for image in result] == pytest.approx([10, 20, 30, 50], rel=1e-4)
    printed = mrdnode("chains", tmp_path / "chain.yaml", "--set", "e.scale.factor=5").out
    assert all(np.array_equal(one.data, other.data) for one, other in zip(run(series(), printed), result, strict=True))


def test_a_fault_in_one_branch_ends_the_scan(run):
    with pytest.raises(Exception, match="gadget 'grid'"):
        run(series(), "steps: [include: prepare-cartesian, frames, branches: {a: [fill_kspace, fft], b: [grid]}]")


@pytest.mark.parametrize(
    ("steps", "problem"),
    [
        ("include: gridding, include: cg-sense", "'route' would be idle.*use 'branches'"),
        ("include: prepare-radial, frames, branches: {a: [grid], b: [pars]}", "'pars' makes .*Frame"),
        ("include: cartesian, difference", "has 2 inputs; write 'join: difference'"),
        ("include: cartesian, join: difference", "right after the 'branches'"),
        ("include: cartesian, branches: {a: [], b: [], c: []}, join: difference", "joins 2 branches, not 3"),
        ("include: cartesian, branches: {a: [], b: []}, join: count", "needs Frame, which branch 'a' does not leave"),
        ("include: cartesian, branches: [scale]", "takes names with lists of steps"),
        ("include: cartesian, serve", "'serve' needs warm images; put 'heat' before it"),
        ("include: cartesian, branches: {a: [heat], b: []}, serve", "'serve' needs warm images"),
    ],
)
def test_faults_are_found_before_any_data_flow(run, steps, problem):
    with pytest.raises(ChainError, match=problem):
        run(series(), f"steps: [{steps}]")


def test_a_missing_step_is_named_if_the_data_need_it(run):
    text = "steps: [include: prepare, frames, grid, combine_coils]"
    with pytest.raises(ChainError, match=r"gadget 'grid'.*put 'trajectory_units' before"):
        run(trajectory_scan(SPOKES, (32, 32), unit=32), text)
    image = pixels(run(trajectory_scan(SPOKES, (32, 32)), text))
    assert phantoms.error(image, phantoms.picture((32, 32), round_kspace=True)) < 0.05


def test_fragments_can_be_included_but_are_not_listed():
    assert "prepare" not in mrdnode("chains").out
