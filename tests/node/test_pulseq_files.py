"""Real scans that were run from Pulseq, whose protocol is a placeholder."""

import numpy as np
import pytest

from mrdnode.node import reconstruct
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
