import io

import numpy as np
import pytest
from PIL import Image as Picture

import mrdnode
from mrdnode.core import Frame, Image
from support import commands, phantoms
from support.scans import RawScan, cartesian_lines, pixels, read_images

SHAPE = (24, 32)
LINES = cartesian_lines(SHAPE, 2)
TO_KSPACE = [{"include": "prepare-cartesian"}, "frames", "fill_kspace"]


@mrdnode.step("image")
def scaled(image, factor=2):
    image *= factor
    return image


FORKED = [*TO_KSPACE, {"branches": {"plain": ["fft", "combine_coils"], "double": ["fft", scaled, "combine_coils"]}}]


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Two slices, of which the second is three times as bright."""
    scan = RawScan(SHAPE, step_1=24, slice=2)
    for number, line in np.ndindex(2, 24):
        scan.add((1 + 2 * number) * LINES[line], step_1=line, slice=number, position=(0, 0, 5 * number))
    return scan.save(tmp_path_factory.mktemp("api") / "raw.h5")


@pytest.fixture(scope="module")
def stock(raw):
    return pixels(mrdnode.reconstruct(raw))


@pytest.mark.parametrize("chain", ["cartesian", None, TO_KSPACE])
def test_until_gives_that_steps_messages(raw, chain):
    first, second = mrdnode.run(raw, chain, until="fill_kspace")
    assert np.allclose(first.data[:, 0], LINES.swapaxes(0, 1), atol=1e-5)
    assert np.allclose(second.data, 3 * first.data, atol=1e-5)


def test_without_until_it_is_the_last_step(raw):
    frames = mrdnode.run(raw, TO_KSPACE[:2])
    assert [type(frame) for frame in frames] == [Frame, Frame]
    assert repr(frames) == "[<Frame: readouts 0 to 23, data[readout=24, coil=2, sample=32]>, … in all 2 Frame]"
    assert sorted(image.series for image in mrdnode.run(raw, FORKED)) == [0, 0, 1, 1]


def test_a_setting_may_be_for_a_step_that_is_not_reached(raw):
    assert len(mrdnode.run(raw, until="frames", settings={"partial_fourier.iterations": 0})) == 2


def test_until_in_a_branch_and_at_a_join(raw, stock):
    coils = mrdnode.run(raw, FORKED, until="double.fft")
    assert phantoms.error([np.linalg.norm(image.data, axis=0) for image in coils], stock) < 1e-5
    assert phantoms.error(mrdnode.run(raw, FORKED, until="scaled")[0].data, 2 * coils[0].data) < 1e-6
    difference = mrdnode.run(raw, [*FORKED, {"join": "difference"}, scaled], until="difference")
    assert phantoms.error([abs(image.data) for image in difference], stock) < 1e-5


def test_until_in_per_slice_still_runs_by_slice(raw):
    sizes = []

    @mrdnode.step("readouts")
    def look(readouts, headers):
        sizes.append(len(set(headers["idx"]["slice"])))
        return readouts

    steps = [TO_KSPACE[0], {"per_slice": [look, "frames", "fill_kspace", "fft"]}, "combine_coils"]
    assert sum(map(len, mrdnode.run(raw, steps, until="look"))) == 48
    assert set(sizes) == {1}
    assert [type(each) for each in mrdnode.run(raw, steps, until="fft")] == [Image, Image]


@pytest.mark.parametrize(
    ("chain", "until", "problem"),
    [
        ("cartesian", "fil_kspace", "until: unknown step 'fil_kspace'; did you mean 'fill_kspace'"),
        (None, "grid", "until: auto chose 'cartesian', which has no step 'grid'"),
        (FORKED, "fft", "2 steps are called 'fft'; write BRANCH.STEP"),
        (["route", "framse"], None, "steps:2: unknown gadget 'framse'"),
        (["gridding"], None, "is a chain, not a gadget; write {include: gridding}"),
        (["route", np.abs], None, r"mrdnode.step\('image'\)"),
        ({"include": "cartesian"}, None, "a list of steps, not a dict"),
    ],
)
def test_faults_of_the_chain_are_named(raw, chain, until, problem):
    with pytest.raises(mrdnode.ChainError, match=problem):
        mrdnode.run(raw, chain, until=until)


def test_series_go_by_their_branch(raw, stock):
    result = mrdnode.reconstruct(raw, FORKED)
    assert phantoms.error(pixels(result, "plain"), stock) < 1e-6  # though the other branch works in place
    assert phantoms.error(result.array("double").data, 2 * stock) < 1e-6
    assert "series 1 'double': 2 images [channel=1, z=1, y=24, x=32]" in repr(result)
    assert repr(result.array()) == "<NamedArray: data[slice=2, y=24, x=32]>"
    assert repr(result[0]) == "<Image: the image of series 0, data[channel=1, z=1, y=24, x=32]>"
    assert np.ptp(Picture.open(io.BytesIO(result._repr_png_()))) == 255
    with pytest.raises(mrdnode.DataError, match="did you mean 'double'"):
        result.series("doubel")


@pytest.mark.parametrize("name", ["x.nii", "x.npy", "x.png", "x.gif", "x.stream", "x.h5", "x.dcm"])
def test_saving_writes_what_the_command_does(raw, tmp_path, name):
    ours, theirs = tmp_path / "python" / name, tmp_path / "command" / name
    result = mrdnode.reconstruct(raw)
    result.save(ours)
    commands.mrdnode("recon", raw, "-o", theirs)
    if name == "x.h5":
        assert [each.to_bytes() for each in read_images(ours)] == [each.to_bytes() for each in read_images(theirs)]
    elif name == "x.dcm":
        assert sorted(each.name for each in ours.rglob("*")) == sorted(each.name for each in theirs.rglob("*")) != []
    else:
        assert ours.read_bytes() == theirs.read_bytes()
    with pytest.raises(mrdnode.MrdnodeError, match="force=True"):
        result.save(ours)
    result.save(ours, force=True)


def test_functions_of_each_kind_are_steps(raw, stock):
    steps = [
        TO_KSPACE[0],
        mrdnode.step("readouts")(lambda readouts: 2 * readouts),
        *TO_KSPACE[1:],
        mrdnode.step("kspace")(lambda kspace: kspace * np.float64(3)),
        "fft",
        mrdnode.step("image")(lambda image: np.linalg.norm(image, axis=0, keepdims=True)),
        scaled(factor=np.full(32, 5.0)),
    ]
    result = mrdnode.reconstruct(raw, steps)
    assert phantoms.error(pixels(result), 30 * stock) < 1e-5
    assert (result[0].data.dtype, result[0].image_type) == (np.float32, 1)


def test_a_step_says_where_its_function_is():
    with pytest.raises(TypeError, match=r"scaled\.function takes an array"):
        scaled(np.ones(2))
    assert scaled.function(np.ones(2)).tolist() == [2, 2]


def test_lines_that_a_function_empties_count_as_missing(raw):
    undersample = mrdnode.step("kspace")(lambda kspace: kspace * (np.arange(24) % 2 == 0)[:, None])
    assert "aliasing" in mrdnode.reconstruct(raw, [*TO_KSPACE, undersample, "fft"]).warnings[0]


@pytest.mark.parametrize(
    ("function", "returned"),
    [(np.squeeze, r"\[24, 32\]"), (lambda image: image.mT, r"\[1, 1, 32, 24\]"), (id, r"\[\]")],
)
def test_a_wrong_shape_is_refused_with_the_axes(raw, function, returned):
    with pytest.raises(mrdnode.DataError, match=rf"\[channel=1, z=1, y=24, x=32\], but returned {returned}"):
        mrdnode.reconstruct(raw, [{"include": "cartesian"}, mrdnode.step("image")(function)])


def test_a_function_in_a_gadget_folder(raw, stock, tmp_path):
    function = "import mrdnode\n@mrdnode.step('image')\ndef gamma(image, power: float = 0.5):\n    return image**power"
    (tmp_path / "mine.py").write_text(function)
    (chain := tmp_path / "chain.yaml").write_text("steps: [include: cartesian, gamma]")
    flags = ["recon", raw, "-c", chain, "--gadgets", tmp_path, "-o", tmp_path / "x.npy", "--set"]
    assert "gamma.power: should be a valid number" in commands.refusal(*flags, "gamma.power=high")
    commands.mrdnode(*flags, "gamma.power=2")
    assert phantoms.error(np.load(tmp_path / "x.npy"), stock**2) < 1e-5
    assert "power" in commands.mrdnode("gadgets", "gamma", "--gadgets", tmp_path).out
