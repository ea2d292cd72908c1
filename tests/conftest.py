import os
import shutil
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from mrdnode.formats.mrd.sockets import Address
from mrdnode.node.server.listener import Server
from mrdnode.node.server.settings import NodeSettings

settings.register_profile(
    "quick", max_examples=60, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def _missing(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    """The folder of files made by other people."""
    folder = Path(os.environ.get("MRDNODE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        _missing(f"no test data in {folder}; point MRDNODE_TEST_DATA at them")
    return folder


@pytest.fixture(scope="session")
def tool():
    """Finds another project's program or file, or skips the test. `.ci/run` installs them all."""

    def find(name):
        found = name if Path(name).is_absolute() and Path(name).exists() else shutil.which(name)
        return found or pytest.skip(f"{name} is not installed; see .ci/run")

    return find


@pytest.fixture(scope="session")
def node(tmp_path_factory):
    """The address of a running server."""
    with Server(NodeSettings(port=0, noise_folder=tmp_path_factory.mktemp("noise"))) as server:
        yield Address("127.0.0.1", server.port)
