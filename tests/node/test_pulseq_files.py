"""Real scans that were run from Pulseq, whose protocol is a placeholder."""

import numpy as np
import pytest

from mrdnode.core import Space
from mrdnode.node import reconstruct
from mrdnode.node.inputs.pulseq_files import PulseqFile
from support import phantoms
from support.scans import pixels


def run(data, name, **options):
    folder = data / "pulseq-scans"
    return reconstruct(folder / f"{name}.dat", trajectory=folder / f"{name}.seq", **options)


def test_the_sequence_sets_the_matrix_and_the_field_of_view(data):
    result = run(data, "gre")
    assert pixels(result).shape == (1, 256, 256)
    assert list(result.images[0].field_of_view) == [256, 256, 3]
    assert not result.warnings


def test_header_options_win_and_the_object_keeps_its_size(data):
    result = run(data, "gre", header={f"encoding.reconSpace.matrixSize.{axis}": 128 for axis in "xy"})
    assert phantoms.correlation(pixels(result), pixels(run(data, "gre"))[:, ::2, ::2]) > 0.95


@pytest.mark.parametrize(("name", "size", "ghost"), [("epi", 60, True), ("radial", 256, False)])
def test_only_lines_in_both_directions_are_said_to_ghost(data, name, size, ghost):
    result = run(data, name)
    assert np.shape(pixels(result)) == (1, size, size)
    assert ["ghost" in warning for warning in result.warnings] == [True] * ghost


@pytest.mark.parametrize(
    ("k", "matrix"),
    [
        (phantoms.cartesian_k((45, 40)), [40, 45, 1]),
        (phantoms.cartesian_k((44, 40))[12:], [40, 44, 1]),
        (phantoms.cartesian_k((7, 20, 33)), [33, 20, 7]),
        (phantoms.spokes(np.linspace(0, 2 * np.pi, 100, endpoint=False), 96), [48, 48, 1]),
    ],
)
def test_the_matrix_is_the_one_that_the_samples_cover(k, matrix):
    points = k.reshape(-1, k.shape[-1])
    k_per_mm = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) / 2
    changes = PulseqFile(None, k_per_mm, 2.0 * np.array(matrix), False).header_changes(Space((1, 64, 64), (5, 9, 9)))
    assert [changes[f"encoding.reconSpace.matrixSize.{axis}"] for axis in "xyz"] == matrix
