"""Windows on Cartesian k-space."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field, NonNegativeFloat

from mrdnode.core import Gadget, KSpace, Scan
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.kspace import sampled_box
from mrdnode.toolbox.cartesian import filters


class FilterKspace(Gadget):
    """Apodise k-space against Gibbs ringing. The noise keeps its level, so flat signal gains 1.16 an axis."""

    shape: tuple[filters.Shape, filters.Shape, filters.Shape] = Field(
        ("gaussian",) * 3, description="The window along x, y and z."
    )
    sigma: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = Field(
        (1, 1, 1), description="Of a Gaussian: how many deviations out the edge of k-space lies. More blurs more."
    )
    width: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = Field(
        (0.15, 0.15, 0.15), description="Of a tapered window: the share of the axis that each ramp takes."
    )

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        for kspace in spaces:
            if kspace.role != roles.G_FACTOR:
                axes = zip(
                    kspace.data.shape[1:],
                    sampled_box(kspace),
                    self.shape[::-1],
                    self.sigma[::-1],
                    self.width[::-1],
                    strict=True,
                )
                kspace = replace(
                    kspace, data=kspace.data * filters.outer([filters.apodisation(*axis) for axis in axes])
                )
            yield kspace
