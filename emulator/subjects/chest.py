"""A chest with a beating heart, breathing, and vessels that a bolus fills."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import BLOOD, FAT, MUSCLE, FatPpm, Species
from mrdnode.emulator.subjects.ellipsoids import Ellipsoids, Part

_HEART_MM = np.array([14.0, -32.0, 0.0])
LUNG = Species("lung", 1200, 30)
MARROW = Species("marrow", 550, 50)
INFLOWING_BLOOD = Species("blood", 250, 200)


class Chest(Settings):
    kind: Literal["chest"]
    bolus: bool = Field(False, description="Inject a contrast agent. Without one, blood is bright as if by inflow.")
    chambers: bool = Field(True, description="Whether the ventricles show, or only the vessels.")
    tissue: float = Field(1, ge=0, description="Scales everything but blood.")
    fat_ppm: FatPpm = FAT.ppm
    heart_motion: float = Field(1, ge=0, le=1, description="Scales the heart's contraction.")
    breathing_motion: float = Field(1, ge=0, le=1, description="Scales the motion of breathing.")

    def build(self) -> Ellipsoids:
        def blood(arrival_s: float, rise_s: float, peak_mmol: float = 2.0) -> dict[Species, float]:
            return {BLOOD.enhanced(arrival_s, rise_s, peak_mmol) if self.bolus else INFLOWING_BLOOD: 0.95}

        def vessel(name: str, x: float, y: float, radius: float, within: str, *curve: float) -> Part:
            length_mm = 26 if within == "pericardium" else 110
            return Part(name, (x, y, 0), (radius, radius, length_mm), blood(*curve), within, region=True)

        muscle, lung, fat = {MUSCLE: 0.7 * self.tissue}, {LUNG: 0.08 * self.tissue}, replace(FAT, ppm=self.fat_ppm)
        parts = [
            Part("skin", (0, 0, 0), (150, 105, 240), {fat: 0.45 * self.tissue}),
            Part("thorax", (0, 0, 0), (143, 98, 230), muscle, "skin"),
            Part("right lung", (-80, 5, 5), (48, 70, 110), lung, "thorax"),
            Part("left lung", (96, 12, 5), (34, 56, 105), lung, "thorax"),
            Part("spine", (0, 70, 0), (18, 16, 130), {MARROW: 0.5 * self.tissue}, "thorax"),
            Part("pericardium", _HEART_MM.tolist(), (44, 47, 64), {fat: 0.3 * self.tissue}, "thorax"),
            Part("myocardium", _HEART_MM.tolist(), (33, 36, 52), muscle, "pericardium"),
            vessel("aorta", 27, 39, 10, "thorax", 2.0, 4.0),
            vessel("vena cava", -15, 25, 7, "thorax", 8.0, 6.0, 1.0),
            vessel("azygos vein", -9, 45, 4, "thorax", 9.5, 6.0, 0.9),
            vessel("mammary artery", -24, -87, 3, "thorax", 3.0, 4.0),
            vessel("left coronary artery", 38, -64, 3.2, "pericardium", 2.5, 4.0),
            vessel("right coronary artery", -23, -22, 3.2, "pericardium", 2.8, 4.0),
            vessel("cardiac vein", 42, -4, 3.4, "pericardium", 6.5, 5.0, 1.2),
        ]
        if self.chambers:
            parts += [
                Part("left ventricle", (25, -29, 0), (14, 19, 34), blood(1.5, 4.0), "myocardium", 15, True),
                Part("right ventricle", (-3, -36, 0), (9, 20, 30), blood(0.0, 3.0), "myocardium", 15, True),
            ]
        names = np.array([part.name for part in parts])
        in_wall = np.array([part.within == "myocardium" for part in parts])[:, None]
        of_heart = in_wall | np.array([part.within == "pericardium" for part in parts])[:, None]
        with_heart = of_heart | (names == "pericardium")[:, None]
        shrinking = 0.3 * in_wall + 0.13 * (names == "myocardium")[:, None]

        def deform(centres_mm: Array, radii_mm: Array, motion: Motion) -> tuple[Array, Array]:
            squeeze, breath = motion.contraction * self.heart_motion, motion.breath * self.breathing_motion
            centres_mm = centres_mm - 0.13 * squeeze * of_heart * (centres_mm - _HEART_MM)
            radii_mm = radii_mm * (1 - squeeze * shrinking)
            # The chest rises from the table, and the diaphragm pulls the heart down.
            stretch, back_mm = np.array([1, 1 + 0.035 * breath, 1]), np.array([0, 105, 0])
            centres_mm = (centres_mm - back_mm) * stretch + back_mm - with_heart * [0, 0, 10 * breath]
            return centres_mm, radii_mm * stretch

        return Ellipsoids(parts, deform if self.heart_motion or self.breathing_motion else None)
