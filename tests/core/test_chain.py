import pytest

from mrdnode.core import ChainError
from mrdnode.core.documents import parse_document, read_document
from mrdnode.core.loader import CHAINS, load_chain
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.lookups import show_chain
from mrdnode.node.pipeline import Pipeline

WHOLE_CHAINS = [name for name in CHAINS.names() if name != "auto"]


def load(text, settings=None):
    return load_chain(parse_document(text, "my.yaml"), Catalogue(), settings)


def gadget(chain, name):
    return next(step.gadget for step in chain.steps if step.name == name)


@pytest.mark.parametrize("name", WHOLE_CHAINS)
def test_a_printed_chain_loads_as_the_same_chain(name):
    pipeline = Pipeline.named(name, Catalogue())
    for text, chain in zip(show_chain(pipeline).split("---"), pipeline.chains.values(), strict=True):
        assert [step.gadget for step in load(text).steps] == [step.gadget for step in chain.steps]


def test_the_command_line_overrides_the_file_which_overrides_what_it_includes(tmp_path):
    (tmp_path / "base.yaml").write_text("steps: [include: gridding]\nset: {frames.views: 3, compress_coils.coils: 2}")
    (tmp_path / "top.yaml").write_text("steps: [include: base.yaml]\nset: {frames.views: 4}")
    top = read_document(tmp_path / "top.yaml")
    assert gadget(load_chain(top, Catalogue(), None, tmp_path), "frames").views == 4
    chain = load_chain(top, Catalogue(), {"frames.views": 5}, tmp_path)
    assert (gadget(chain, "frames").views, gadget(chain, "compress_coils").coils) == (5, 2)


@pytest.mark.parametrize(
    ("steps", "problem"),
    [
        (["route", "framez"], "my.yaml:3: unknown gadget 'framez'; did you mean 'frames'"),
        (["route", "frames: {veiws: 3}"], "my.yaml:3: .*unknown key 'veiws'; did you mean 'views'"),
        (["route", "frames:\n    views: -1"], "my.yaml:4: frames.views: should be greater .* not -1"),
        (["route", "grid"], "my.yaml:3: 'grid' needs Frame.*frames"),
        (["route", "frames", "fill_kspace"], "my.yaml:4: 'fill_kspace' makes KSpace, which cannot be sent"),
        (["route"], "ends without making an image"),
        (["include: cartesain"], "my.yaml:2: unknown chain 'cartesain'; did you mean 'cartesian'"),
        (["include: /etc/passwd"], "unknown chain"),
        (["[route]"], "my.yaml:2: a step is"),
    ],
)
def test_faults_are_found_at_load_time(steps, problem):
    with pytest.raises(ChainError, match=problem):
        load("steps:\n" + "".join(f"- {step}\n" for step in steps))


@pytest.mark.parametrize(
    ("key", "problem"), [("frame.views", "did you mean 'frames'"), ("views", "STEP.KEY"), ("frames.view", "'views'")]
)
def test_a_bad_override_is_named(key, problem):
    with pytest.raises(ChainError, match=f"--set {key}: .*{problem}"):
        load("steps: [include: gridding]", {key: 1})


def test_a_chain_cannot_include_itself(tmp_path):
    (tmp_path / "loop.yaml").write_text("steps: [include: loop.yaml]")
    with pytest.raises(ChainError, match="includes itself"):
        load_chain(read_document(tmp_path / "loop.yaml"), Catalogue(), None, tmp_path)


def test_choices_in_any_letter_case():
    chain = load("steps: [include: gridding]", {"trajectory_units.unit": "Cycles_Per_FOV"})
    assert gadget(chain, "trajectory_units").unit == "cycles_per_fov"
