"""Every protocol's raw data and every chain's images pass a strict check."""

import pytest

from mrdnode.core.loader import CHAINS
from mrdnode.emulator import PROTOCOLS
from mrdnode.emulator.protocol import load_protocol
from support.commands import mrdnode

CHAINS_OF = {
    "accelerated": "grappa spirit multiband",
    "adc": "adc",
    "cartesian": "auto cartesian",
    "cine": "cine",
    "free-breathing": "harmonic",
    "gated-dsa": "gated-hypr-dsa",
    "gated-mra": "gated-hypr",
    "golden-angle": "hypr pars-hypr cs-dynamic xd-grasp",
    "projections": "fusion",
    "radial": "gridding cg-sense cs pars rigid-motion",
    "spectroscopy": "spectroscopy spectroscopic-imaging",
    "t1": "t1",
    "t2": "t2",
    "t2-velocity": "t2-velocity",
    "velocity": "velocity",
    "water-fat": "water-fat off-resonance",
}


def smaller(name):
    sequence = load_protocol(name).sequence
    sizes = {"matrix": 16, "views": 12, "frames": 8, "echo_steps": 24, "partitions": 6}
    changes = {
        key: min(size, value) for key, size in sizes.items() if isinstance(value := getattr(sequence, key, None), int)
    }
    changes |= (
        {}
        if sequence.kind != "cartesian"
        else {"frames": 14, "matrix": [16, 16]}
        if "free" in name
        else {"frames": sequence.frames, "matrix": [24, sequence.matrix[1]]}
    )
    changes |= (
        {"volume": "{matrix: [16, 16], fov_mm: [180, 198], thickness_mm: 126, partitions: 8}"}
        if name == "projections"
        else {}
    )
    return ["--set=receiver.coils=2", *(f"--set=sequence.{key}={value}" for key, value in changes.items())]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROTOCOLS.names())
def test_a_protocol_and_its_chains(tmp_path, name):
    raw = tmp_path / ("raw.h5" if len(name) % 2 else "raw.stream")
    mrdnode("scan", name, "-o", raw, *smaller(name))
    assert "0 errors, 0 warnings" in mrdnode("check", raw, "--strict").out
    for chain in CHAINS_OF.get(name, "").split():
        mrdnode("recon", raw, "-o", tmp_path / f"{chain}.h5", "-c", chain)
        assert "0 errors, 0 warnings" in mrdnode("check", tmp_path / f"{chain}.h5", "--strict").out


def test_no_chain_is_left_out():
    """The output of FIDs is checked in the tests of spectroscopy."""
    whole = set(CHAINS.names())
    assert whole == {"single-voxel", "csi", *" ".join(CHAINS_OF.values()).split()}
