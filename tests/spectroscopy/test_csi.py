import numpy as np
import pytest

from mrdnode.core import DataError
from support.fids import phase_encoded
from support.phantoms import error
from support.scans import space


def blobs(shape):
    """Smooth enough for an elliptical coverage, and different for each metabolite."""
    z, y, x = np.meshgrid(*((np.arange(size) - size // 2) / size for size in shape), indexing="ij")
    centres = [(0.1, 0.1, -0.12), (0, -0.1, 0.05), (-0.1, 0.05, 0.15)]
    return np.array([np.exp(-((z - c) ** 2 / 3 + (y - b) ** 2 + (x - a) ** 2) / 0.05) for c, b, a in centres])


def maps_of(result):
    assert not result.warnings
    return np.array([image.data[0] for image in result.series()])


SLICE = blobs((1, 8, 10))


@pytest.mark.parametrize(
    ("shape", "counters", "chain"),
    [
        ((1, 7, 10), (None, "step_1", "segment"), "auto"),
        ((1, 8, 9), (None, "step_1", "step_2"), "spectroscopy"),
        ((1, 8, 6), (None, "step_1", "phase"), "csi"),
        ((4, 6, 8), ("step_2", "step_1", "segment"), "auto"),
    ],
)
def test_maps_in_any_order_and_by_any_counter(shape, counters, chain):
    truth = blobs(shape)
    assert error(maps_of(phase_encoded(truth, counters).reconstruct(chain)), truth) < 0.03


def test_siemens_sign_and_its_converters_header():
    scan = phase_encoded(SLICE, sign=+1).made_by("SIEMENS")
    encoding = scan.header.encoding[0]
    encoding.encodedSpace, encoding.encodingLimits.segment.center = space((8, 20)), 0
    assert error(maps_of(scan.reconstruct()), SLICE) < 0.03


def test_weighted_averages_within_an_ellipse():
    scan = phase_encoded(SLICE, averages=lambda radius: int(radius <= 1) * round(1 + 4 * (1 - radius)))
    plain, weighted = (maps_of(scan.reconstruct(fid__keep_weighting=keep)) for keep in (False, True))
    assert error(plain, SLICE) < 0.03
    assert weighted.max() < 0.9 * plain.max()
    assert weighted.sum() == pytest.approx(plain.sum(), rel=0.05)


def test_a_finer_recon_matrix_interpolates():
    scan = phase_encoded(SLICE)
    matrix = scan.header.encoding[0].reconSpace.matrixSize
    matrix.y, matrix.x = 16, 20
    assert error(maps_of(scan.reconstruct())[..., ::2, ::2], SLICE) < 0.03


def test_a_peak_that_is_not_there_has_no_map():
    result = phase_encoded(SLICE * [[[[1]]], [[[0]]], [[[0]]]], noise=0.1).reconstruct()
    assert [image.meta["Metabolite"] for image in result.series()] == ["NAA"]


def test_missing_points_and_unknown_counters_are_named():
    scan = phase_encoded(SLICE)
    scan.items = [item for item in scan.items if item.idx.segment % 2]
    assert "have no FID" in scan.reconstruct().warnings[0]
    with pytest.raises(DataError, match=r"x needs idx\.segment"):
        phase_encoded(SLICE, (None, "step_1", None)).reconstruct()


def test_an_imaging_chain_does_not_take_time_for_space_in_silence():
    assert "use -c csi" in phase_encoded(SLICE).reconstruct("cartesian").warnings[0]
