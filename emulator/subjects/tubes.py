"""A phantom for parameter maps: tubes along z, in a cylinder of still tissue."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from mrdnode.core.settings import Settings
from mrdnode.emulator.subjects.base import Species
from mrdnode.emulator.subjects.ellipsoids import Ellipsoids, Part

_LENGTH_MM = 300
_TISSUE = Species("tissue", 1000, 50, diffusion_mm2_per_s=1.4e-3)
# Contents, centre, radius and proton density.
_TUBES = [
    (Species("artery", 1600, 220, diffusion_mm2_per_s=2.0e-3, velocity_mm_per_s=(0, 0, 450)), (-35, -30), 13, 1.0),
    (Species("vein", 1500, 100, diffusion_mm2_per_s=1.8e-3, velocity_mm_per_s=(0, 0, -200)), (8, -42), 15, 0.95),
    (Species("white matter", 830, 75, diffusion_mm2_per_s=0.7e-3), (42, 0), 17, 0.7),
    (Species("tumour", 1900, 170, diffusion_mm2_per_s=1.1e-3), (5, 38), 14, 0.9),
    (Species("marrow", 450, 35, diffusion_mm2_per_s=0.4e-3), (-40, 18), 12, 0.8),
]


class Tubes(Settings):
    kind: Literal["tubes"]
    flow: float = Field(1, ge=0, description="Scales the speeds: 45 cm/s in the artery, and −20 in the vein.")

    def build(self) -> Ellipsoids:
        parts = [Part("tissue", (0, 0, 0), (80, 72, _LENGTH_MM), {_TISSUE: 0.6})]
        for species, centre_mm, radius_mm, density in _TUBES:
            contents = {replace(species, velocity_mm_per_s=(0, 0, self.flow * species.velocity_mm_per_s[2])): density}
            radii_mm = (radius_mm, radius_mm, _LENGTH_MM)
            parts.append(Part(species.name, (*centre_mm, 0), radii_mm, contents, "tissue", region=True))
        subject = Ellipsoids(parts)
        subject.detail_mm = 4.0
        return subject
