"""Real scans that were run from Pulseq, whose protocol is a placeholder."""

import numpy as np
import pypulseq as pp
import pytest

from mrdnode.core import Space
from mrdnode.node import reconstruct
from mrdnode.node.inputs.pulseq_files import PulseqFile
from support import phantoms
from support.scans import RawScan, cartesian_lines, pixels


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


def test_real_epi_has_no_ghost(data):
    result = run(data, "epi")
    image = pixels(result)[0]
    assert image.shape == (60, 60)
    # Above and below the sphere, where the ghost is a sixth of it if nothing is done.
    assert np.mean([image[:4, 10:45], image[-4:, 10:45]]) < 0.02 * image[20:40, 20:40].mean()
    assert not result.warnings


def test_real_spokes_over_half_a_circle_give_the_cartesian_reference(data):
    result = run(data, "radial", settings={"route.spatial_sign": "ignore"})  # The reference is a plain transform.
    assert phantoms.correlation(pixels(result)[0], np.load(data / "pulseq-scans" / "radial.cartesian.npy")) > 0.98
    assert not result.warnings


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


def two_echoes(folder, pieces):
    """A sequence without labels, and its scan as the scanner counts it. The second echo is half as bright."""
    size, sequence = 16, pp.Sequence()
    read = pp.make_trapezoid("x", flat_area=size / 0.2, flat_time=1.6e-3)
    adc = pp.make_adc(size, duration=read.flat_time, delay=read.rise_time)
    scan, samples = RawScan((8, 8), step_1=2 * size), cartesian_lines((size, size))
    for line in range(size):
        sequence.add_block(pp.make_block_pulse(0.2, duration=1e-4, use="excitation"))
        sequence.add_block(
            pp.make_trapezoid("x", area=-read.area / 2 - 0.5 / 0.2, duration=1e-3),
            pp.make_trapezoid("y", area=(line - size // 2) / 0.2, duration=1e-3),
        )
        for echo, gain in enumerate((1, 0.5)):
            sequence.add_block(read, adc)
            sequence.add_block(pp.make_trapezoid("x", area=-read.area, duration=1e-3))
            for number, piece in enumerate(np.split(gain * samples[line], pieces, axis=1)):
                scan.add(piece, step_1=2 * line + echo, set=number)
    sequence.set_definition("FOV", [0.2, 0.2, 0.005])
    sequence.write(str(folder / "echoes.seq"))
    return scan.save(folder / "echoes.h5"), folder / "echoes.seq"


@pytest.mark.parametrize("pieces", [1, 2])
def test_the_sequence_tells_the_images_apart(tmp_path, pieces):
    raw, sequence = two_echoes(tmp_path, pieces)
    first, second = reconstruct(raw, trajectory=sequence).images
    assert (first.contrast, second.contrast) == (0, 1)
    assert phantoms.error(second.data, first.data / 2) < 1e-3
    assert phantoms.correlation(first.data, phantoms.picture((16, 16))) > 0.98
