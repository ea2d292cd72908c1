"""Compressed sensing of Cartesian k-spaces."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from mrdnode.core import Calibration, DataError, Image, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.kspace import coil_images_of, samples_of
from mrdnode.gadgets.common.reference import is_embedded, merged, newest_lines, placed_like
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.gadgets.sparsity.report import Report
from mrdnode.toolbox.arrays import mirrored, resize_centred
from mrdnode.toolbox.cartesian.partial_fourier import is_partial, pocs
from mrdnode.toolbox.coils import sensitivities
from mrdnode.toolbox.coils.calibration import ESPIRIT_WIDTH, LEAST_WIDTH, acs_shape
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.coils.espirit_sets import espirit_sets
from mrdnode.toolbox.fourier import to_kspace
from mrdnode.toolbox.sparsity import cartesian
from mrdnode.toolbox.sparsity.recovery import Recovered
from mrdnode.toolbox.threads import in_parallel

_Solution = tuple[Recovered, float]

_ACS_WIDTH = 24  # the most samples across the fully sampled centre of k-space
_POCS_ITERATIONS = 6
_MOST_UNEXPLAINED = 0.1  # of the signal, beyond the noise; coarse maps of a changing series leave half of that


def images_of(
    spaces: Sequence[KSpace], references: Sequence[Calibration], strength: float, scan: Scan
) -> Iterator[Image]:
    first, report = spaces[0], Report(scan, strength)
    reference = None
    if flagged := newest_lines(references, first):
        reference = placed_like(flagged, first, scan)
        if len(spaces) == 1 and is_embedded(flagged, first, scan):
            spaces, reference = [merged([first, reference])], None
    pooled = spaces[0] if len(spaces) == 1 else _mean(spaces)
    maps, peak = _maps_and_peak(pooled, reference, scan)
    variance = first.noise_variance or cartesian.noise_variance(first.data, first.lines, first.columns)
    report.check_samples(1 / np.any([each.lines for each in spaces], axis=0).mean(), len(first.data))

    frames, volume = (
        [cartesian.Sampled.of(each.data, each.lines, each.columns) for each in spaces],
        len(first.lines) > 1,
    )
    solve = partial(cartesian.solve, noise=variance**0.5, peak=peak, strength=strength)
    parts, left = zip(*_solved(cartesian.planes_of(frames, maps, volume), solve, report, scan), strict=True)
    samples = sum(frame.samples.size for frame in frames)
    power = sum(float(np.linalg.norm(frame.samples)) ** 2 for frame in frames)
    residual = Residual(float(np.mean(left)), variance, power / samples)
    if residual.unexplained > _MOST_UNEXPLAINED:
        residual.warn(scan, "expect aliasing, from motion or from reference lines that do not match the image")
    meta = report.finish(parts, residual)
    for kspace, images in zip(spaces, cartesian.joined([part.images for part in parts], volume), strict=True):
        whole = replace(kspace, data=to_kspace(images, (1, 2, 3)), lines=np.ones_like(kspace.lines))
        if volume and is_partial(sampled := samples_of(whole)):  # Planes know nothing of an asymmetric echo.
            whole = replace(whole, data=pocs(whole.data, sampled, _POCS_ITERATIONS))
        recon = scan.encoding(kspace.encoding_number).recon
        yield Image.from_readouts(root_sum_of_squares(coil_images_of(whole, scan)), kspace.headers, recon).edited(
            meta=meta
        )


def _solved(
    planes: Sequence[cartesian.Plane], solve: Callable[..., _Solution], report: Report, scan: Scan
) -> list[_Solution]:
    if len(planes) == 1:
        return [solve(planes[0], progress=lambda rounds: report.progress(f"{rounds} rounds"))]
    done = count(1)

    def counted(solution: _Solution) -> _Solution:
        report.progress(f"{next(done)} of {len(planes)} readout positions")
        return solution

    if scan.farm:
        return list(map(counted, scan.farm(solve, planes)))
    return in_parallel(lambda plane: counted(solve(plane)), planes)


def _mean(spaces: Sequence[KSpace]) -> KSpace:
    """Lines of different frames disagree if the contrast changes, so those that all frames have are preferred."""
    visits = np.sum([each.lines for each in spaces], axis=0)
    data = sum(each.data for each in spaces) / np.maximum(visits, 1).astype(np.float32)[..., None]
    common = replace(spaces[0], data=data, lines=visits == len(spaces))
    return common if _width(_centre(common), data.shape[1:]) >= LEAST_WIDTH else replace(common, lines=visits > 0)


def _width(acs: Array, shape: Sequence[int]) -> int:
    """Along its narrowest axis that is not whole."""
    return int(min(kept if kept < whole - 1 else _ACS_WIDTH for kept, whole in zip(acs.shape[1:], shape, strict=True)))


def _maps_and_peak(kspace: KSpace, reference: KSpace | None, scan: Scan) -> tuple[Array, float]:
    """Maps `[set, coil, z, y, x]` with the image's smooth phase, and about its brightest pixel."""
    shape = kspace.data.shape[1:]
    own, acs = _centre(kspace), _centre(reference or kspace)
    acs = max(acs, own, key=np.size)
    width = _width(acs, shape)
    low = sensitivities.low_resolution(own if own.size == acs.size else acs, sensitivities.espirit_matrix(shape))
    zero_filled = sensitivities.low_resolution(resize_centred(kspace.data, low.shape[1:]), low.shape[1:])
    peak = float(root_sum_of_squares(zero_filled).max()) * math.sqrt(low[0].size / math.prod(shape))
    if kspace.maps is not None:
        sampling = scan.sampling(kspace.encoding_number)
        if not np.allclose(sampling.encoding.recon.fov_mm, kspace.fov_mm, rtol=0.02):
            raise DataError("the coil maps cover the recon space, but more was encoded; leave coil_maps out")
        given = mirrored(kspace.maps) if sampling.mirrored else kspace.maps
        return sensitivities.with_phase_of(sensitivities.resampled(low, given.shape[1:]), given)[None], peak
    if len(acs) > 1 and width < LEAST_WIDTH:
        raise DataError(
            f"the fully sampled centre of k-space is {width} wide, too little for coil maps; give reference lines with "
            "--calibration, or maps with coil_maps.file"
        )
    if len(acs) == 1 or width < ESPIRIT_WIDTH:
        return sensitivities.unit_length(low)[None], peak
    maps = espirit_sets(acs, shape)
    if len(maps) > 1:
        scan.note("the object folds over, so two sets of coil maps are used; the folded part stays in the image")
    return maps, peak


def _centre(kspace: KSpace) -> Array:
    return resize_centred(kspace.data, acs_shape(kspace.lines, kspace.columns, kspace.data.shape[3], _ACS_WIDTH))
