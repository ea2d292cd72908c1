"""A head with water, scalp lipid and three metabolites; and a plain ball."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from mrdnode.core.settings import Settings
from mrdnode.emulator.scanner import WATER_PPM
from mrdnode.emulator.subjects.base import FAT, FatPpm, Species
from mrdnode.emulator.subjects.ellipsoids import Ellipsoids, Part

METABOLITES = (Species("NAA", 1400, 250, 2.01), Species("Cr", 1300, 160, 3.03), Species("Cho", 1150, 220, 3.20))

GREY = Species("grey matter", 1300, 95, diffusion_mm2_per_s=0.8e-3)
WHITE = Species("white matter", 830, 70, diffusion_mm2_per_s=0.7e-3)
FLUID = Species("fluid", 4000, 1800, diffusion_mm2_per_s=3e-3)
TUMOUR = Species("tumour", 1700, 160, diffusion_mm2_per_s=1.2e-3)
_PLAQUE = Species("plaque", 500, 120, diffusion_mm2_per_s=1e-3)


class Brain(Settings):
    kind: Literal["brain"]
    water: float = Field(1, ge=0, description="Scales the water.")
    lipid: float = Field(0.5, ge=0, description="Proton density of the scalp.")
    fat_ppm: FatPpm = FAT.ppm
    metabolites: float = Field(3e-4, ge=0, description="Proton density of NAA in grey matter; Cr and Cho follow.")

    def build(self) -> Ellipsoids:
        def tissue(water: Species, density: float, *metabolites: float) -> dict[Species, float]:
            amounts = dict(zip(METABOLITES, (self.metabolites * level for level in metabolites), strict=False))
            return {species: amount for species, amount in {water: self.water * density, **amounts}.items() if amount}

        fluid = tissue(FLUID, 1.0)
        return Ellipsoids(
            [
                Part("scalp", (0, 0, 0), (76, 94, 80), {replace(FAT, ppm=self.fat_ppm): self.lipid}),
                Part("skull", (0, 0, 0), (71, 89, 75), {}, "scalp"),
                Part("grey matter", (0, 1, 0), (66, 83, 70), tissue(GREY, 0.82, 1.0, 0.75, 0.45), "skull"),
                Part("white matter", (0, 2, 0), (55, 71, 58), tissue(WHITE, 0.7, 0.85, 0.55, 0.55), "grey matter"),
                Part("right ventricle", (-13, -4, 0), (7, 26, 22), fluid, "white matter", -12),
                Part("left ventricle", (12, -6, 0), (6, 21, 20), fluid, "white matter", 14),
                Part(
                    "tumour", (26, 36, 0), (15, 12, 16), tissue(TUMOUR, 0.9, 0.25, 0.5, 1.2), "white matter", 30, True
                ),
                Part("plaque", (-27, -40, 0), (7, 7, 9), tissue(_PLAQUE, 0.8, 0.5, 0.55, 0.6), "white matter", 0, True),
            ]
        )


class Ball(Settings):
    """One species, for checks against closed forms."""

    kind: Literal["ball"]
    centre_mm: tuple[float, float, float] = Field((0, 0, 0), description="In patient coordinates.")
    radius_mm: float = Field(80, gt=0, description="Its radius.")
    t1_ms: float = Field(1000, gt=0, description="Longitudinal relaxation time.")
    t2_ms: float = Field(80, gt=0, description="Transverse relaxation time.")
    ppm: float = Field(WATER_PPM, description="Chemical shift.")
    t2_star_ms: float | None = Field(None, gt=0, description="Decay time of a gradient echo. By default T2.")
    diffusion_mm2_per_s: float = Field(0, ge=0, description="The same in every direction.")
    velocity_mm_per_s: tuple[float, float, float] = Field((0, 0, 0), description="Of flow through the ball.")

    def build(self) -> Ellipsoids:
        species = Species("ball", **self.model_dump(exclude={"kind", "centre_mm", "radius_mm"}))
        return Ellipsoids([Part("ball", self.centre_mm, (self.radius_mm,) * 3, {species: 1.0}, region=True)])
