import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import phantoms
from support.commands import mrdnode, refusal
from support.scans import cartesian_scan, ismrmrd, read_images

MRDNODE = Path(sys.executable).with_name("mrdnode")


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return cartesian_scan().save(tmp_path / "raw.h5")


def test_help_loads_nothing_heavy():
    imports = subprocess.run([sys.executable, "-X", "importtime", MRDNODE, "--help"], capture_output=True, text=True)
    assert "recon" in imports.stdout
    assert not {"numba", "scipy", "pypulseq", "matplotlib"} & set(imports.stderr.split())


def test_a_stream_from_standard_input_to_standard_output(tmp_path):
    done = subprocess.run([MRDNODE, "recon", "-", "-o", "-"], input=cartesian_scan().stream(), capture_output=True)
    (tmp_path / "out").write_bytes(done.stdout)
    with (tmp_path / "out").open("rb") as stream:
        _, image = ismrmrd.ProtocolDeserializer(stream).deserialize()
    assert done.returncode == 0
    assert phantoms.error(image.data, phantoms.picture((24, 32), 2)) < 1e-5


def test_a_missing_file_is_not_created(raw):
    assert "typo.h5: No such file" in refusal("recon", "typo.h5", "-o", "out.h5")
    assert list(raw.parent.iterdir()) == [raw]


@pytest.mark.parametrize(("name", "cause"), [("cut.h5", "truncated"), ("cut.bin", "cut short")])
def test_a_truncated_file_leaves_no_output(raw, name, cause):
    path = cartesian_scan().save(raw.with_name(name))
    path.write_bytes(path.read_bytes()[:-3000])
    assert cause in refusal("recon", path, "-o", "out.h5")
    assert set(raw.parent.iterdir()) == {raw, path}


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "is empty"), (b"hello, world", "neither"), (b"\x1f\x8b...", "gzip")]
)
def test_other_files_are_named(raw, content, cause):
    Path("other").write_bytes(content)
    assert cause in refusal("recon", "other", "-o", "out.h5")


def test_a_misspelt_chain_key(raw):
    Path("my.yaml").write_text("steps:\n  - include: prepare\n  - frames: {veiws: 3}\n")
    assert "my.yaml:3: frames: unknown key 'veiws'; did you mean 'views'?" in refusal(
        "recon", raw, "-o", "out.h5", "-c", "my.yaml"
    )


def test_the_input_is_never_the_output(raw):
    assert "is the input" in refusal("recon", raw, "-o", "raw.h5", "--force")


@pytest.mark.parametrize(
    "arguments",
    [["recon", "raw.h5"], ["recon", "raw.h5", "-o", "a.xyz"], ["send", "raw.h5", "-o", "a.h5", "--to", "x"]],
)
def test_wrong_usage_exits_with_2(raw, arguments):
    assert "Usage" in mrdnode(*arguments, status=2).err


def test_debug_shows_the_traceback(raw):
    with pytest.raises(Exception, match="No such file"):
        mrdnode("info", "typo.h5", "--debug")


def test_look_ups(raw):
    assert "24 imaging: 2 channels × 32 samples" in mrdnode("info", raw).out
    assert "gated-hypr" in mrdnode("chains").out
    assert "`views`" in mrdnode("gadgets", "frames").out
    assert "gated-mra" in mrdnode("protocols").out
    assert "did you mean 'frames'" in refusal("gadgets", "frame")


def test_a_gadget_from_a_folder(raw):
    Path("mine").mkdir()
    Path("mine/double.py").write_text(
        "from collections.abc import Iterator\n"
        "from mrdnode.core import Gadget, Image, Scan\n"
        "class Double(Gadget):\n"
        "    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:\n"
        "        return (image.edited(2 * image.data) for image in images)\n"
    )
    Path("my.yaml").write_text("steps: [include: cartesian, double]")
    mrdnode("recon", raw, "-o", "out.h5", "-c", "my.yaml", "--gadgets", "mine")
    assert np.allclose(read_images("out.h5")[0].data, 2 * phantoms.picture((24, 32), 2), atol=1e-5)
