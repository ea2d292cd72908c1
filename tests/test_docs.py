import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

from mrdnode.core.documents import parse_document
from mrdnode.core.loader import CHAINS
from mrdnode.core.settings import validate
from mrdnode.gadgets.spectroscopy.messages import Table
from mrdnode.node import reconstruct
from mrdnode.toolbox.solvers import conjugate_gradients
from support import phantoms
from support.commands import mrdnode
from support.scans import RawScan, cartesian_scan, pixels, trajectory_scan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_generated_pages_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert path.read_text() == text, "run make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_stock_chain_is_in_the_manual():
    assert [name for name in CHAINS.names() if f"`{name}`" not in (ROOT / "docs" / "chains.md").read_text()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```sh\nmrdnode" in page.read_text()], ids=lambda page: page.name
)
def test_the_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [line for block in examples(page, "sh") for line in block.splitlines() if line.startswith("mrdnode")]
    assert lines
    for line in lines:
        mrdnode(*shlex.split(line, comments=True)[1:])


def test_total_variation_sense_in_15_lines_beats_least_squares(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    k, shape, rng = phantoms.spokes(np.radians(111.25) * np.arange(32), 256), (128, 128), np.random.default_rng(0)
    scan, truth = RawScan(shape, "radial"), phantoms.picture(shape, 8)
    for line, values in enumerate(phantoms.coil_kspace(k, shape, 8)):
        scan.add(values + 0.02 * phantoms.complex_noise(rng, *values.shape), k[line], step_1=line)
    scan.save(tmp_path / "radial.h5")
    program, names = examples("docs/operators.md", "python")[0], {}
    exec(program, names)
    model = names["model"]
    plain = abs(conjugate_gradients(model.H @ model, model.H(names["raw"].data), iterations=40))
    assert len(program.splitlines()) <= 15
    assert phantoms.correlation(plain, truth) > 0.98
    assert phantoms.error(abs(names["image"]), truth) < 0.8 * phantoms.error(plain, truth)


def test_the_operator_that_a_user_writes():
    exec(examples("docs/operators.md", "python")[1], names := {})
    shift, image = names["Shift"](2), np.arange(12).reshape(1, 3, 4)
    assert shift(image)[0, 0, 2] == 0
    assert np.array_equal((shift.H @ shift)(image), image)


def test_the_chain_and_gadget_examples(tmp_path):
    (tmp_path / "frames.yaml").write_text(examples("docs/chains.md", "yaml")[0])
    assert (
        len(trajectory_scan(phantoms.spokes(np.arange(68.0), 32), (16, 16)).reconstruct(tmp_path / "frames.yaml")) == 2
    )
    (tmp_path / "gamma.py").write_text(examples("docs/writing-a-gadget.md", "python")[0])
    (tmp_path / "gamma.yaml").write_text("steps: [include: cartesian, gamma]")
    result = reconstruct(cartesian_scan().save(tmp_path / "raw"), tmp_path / "gamma.yaml", gadget_folders=[tmp_path])
    assert phantoms.error(pixels(result) ** 2, phantoms.picture((24, 32), 2)) < 1e-5


def test_the_chain_for_a_cluster(tmp_path):
    (tmp_path / "chain.yaml").write_text(examples("docs/cluster.md", "yaml")[0])
    assert "- per_phase:\n  - composite:" in mrdnode("chains", tmp_path / "chain.yaml").out


def test_the_table_of_peaks(tmp_path):
    document = parse_document(examples("docs/spectroscopy.md", "yaml")[0], "example")
    assert validate(Table, document.value, document.where).ppm("Cr") == 3.03
