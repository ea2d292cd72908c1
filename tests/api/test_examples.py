import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import commands, phantoms

ROOT = Path(__file__).parents[2]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_program_and_the_chain_file_that_others_rely_on():
    assert runpy.run_path(str(ROOT / "tests" / "api" / "contract.py"))["correlation"] >= 0.98


@pytest.mark.slow
def test_the_python_page():
    for line in examples("python.md", "sh")[0].splitlines():
        commands.mrdnode(*shlex.split(line)[1:])
    exec("\n".join(examples("python.md", "python")), names := {})
    stock = names["mrdnode"].reconstruct("raw.h5", "cartesian").array().data
    assert names["axes"] == ("slice", "y", "x")
    assert phantoms.error(names["images"], stock) < 1e-3
    assert phantoms.error(abs(names["unfolded"]), stock[0]) < 0.05
    assert phantoms.error(names["brightened"].array().data, stock**0.7) < 1e-5
    assert np.all([Path(name).stat().st_size for name in ("images.nii", "sense.nii")])


def test_importing_the_package_loads_no_library():
    program = "import sys, mrdnode.node; assert not {'numpy', 'pydantic', 'importlib.metadata'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
