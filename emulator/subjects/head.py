"""A head with a folded cortex, deep nuclei, ventricles, vessels and a tumour. Lengths are in mm."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array
from mrdnode.emulator.subjects.base import BLOOD, FAT, MUSCLE, FatPpm, Species
from mrdnode.emulator.subjects.brain import FLUID, GREY, METABOLITES, TUMOUR, WHITE
from mrdnode.emulator.subjects.painting import Canvas, Painted, ripples

_RADII_MM = (76.0, 94.0, 84.0)
_SHELLS = (("skin", 0), ("fat", 1.5), ("bone", 5.5), ("marrow", 7.5), ("bone", 9.5), ("fluid", 11))  # from that depth
_BRAIN_DEPTH_MM, _CORTEX_MM, _GYRI_MM = 12.5, 2.8, 30.0
_BASE_MM = -48.0  # of the skull

# Tubes on the left side, as knots (x, y, z, radius). The right side mirrors them.
_VENTRICLE = [
    (12, -33, 2, 2.5), (6, -24, 3, 4), (4, -12, 5, 3), (8, 8, 16, 5), (19, 27, 3, 5), (22, 38, 0, 3), (19, 52, 0, 1),
]  # fmt: skip
_LATERAL_FISSURE = [(58, -26, -3, 1.8), (43, -20, -1, 1.6), (40, -4, 0, 1.2), (41, 12, 1, 1.4), (56, 16, 3, 1.2)]
_ARTERIES = [
    [(12, -12, -80, 2.4), (14, -14, -28, 2.2), (34, -18, -20, 1.7), (43, -19, 0, 1.4), (56, 20, 34, 0.8)],
    [(34, -18, -20, 1.5), (41, -2, -2, 1.3), (52, 16, 2, 1.1), (56, 34, 10, 0.8)],
    [(14, -14, -28, 1.6), (2, -24, -20, 1.4), (2, -48, 0, 1.3), (2, -36, 28, 1.1), (2, 10, 40, 0.8)],
    [(0, 8, -80, 2), (0, 4, -26, 1.9), (18, 16, -20, 1.4), (8, 40, -8, 1.2), (5, 62, 2, 0.8)],
]
_VEINS = [
    [(0, -70, 28, 2), (0, -42, 60, 2.8), (0, 5, 70, 3.4), (0, 55, 50, 3.8), (0, 77, 8, 4), (0, 74, -22, 4)],
    [(3, 4, 8, 1.2), (0, 32, 2, 2), (0, 74, -22, 3), (44, 50, -32, 3.6)],
]


class Head(Settings):
    kind: Literal["head"]
    bolus: bool = Field(
        False, description="Inject a contrast agent, which fills the vessels and then the tumour's rim."
    )
    lipid: float = Field(0.6, ge=0, description="Proton density of the fat.")
    fat_ppm: FatPpm = FAT.ppm
    metabolites: float = Field(0, ge=0, description="Proton density of NAA in grey matter; Cr and Cho follow.")
    shape_seed: int = Field(1, ge=0, description="Another seed folds the cortex in another way.")

    def build(self) -> "HeadSubject":
        return HeadSubject(self)


class HeadSubject(Painted):
    half_size_mm = np.array(_RADII_MM) + 5
    detail_mm = 1.5

    def __init__(self, settings: Head) -> None:
        def with_metabolites(*levels: float) -> dict[Species, float]:
            return {species: settings.metabolites * level for species, level in zip(METABOLITES, levels, strict=True)}

        def filled(species: Species, *bolus: float) -> Species:
            return species.enhanced(*bolus) if settings.bolus else species

        fat, self._seed = replace(FAT, ppm=settings.fat_ppm), settings.shape_seed
        grey, white, tumour = (
            with_metabolites(*levels) for levels in ((1.0, 0.75, 0.45), (0.85, 0.55, 0.55), (0.25, 0.5, 1.2))
        )
        parts = {
            "skin": {MUSCLE: 0.6},
            "muscle": {MUSCLE: 0.7},
            "fat": {fat: settings.lipid},
            "bone": {},
            "marrow": {fat: 0.5 * settings.lipid, MUSCLE: 0.2},
            "fluid": {FLUID: 1.0},
            "grey matter": {GREY: 0.82, **grey},
            "thalamus": {GREY: 0.48, WHITE: 0.3, **grey},
            "white matter": {WHITE: 0.7, **white},
            "oedema": {WHITE: 0.42, TUMOUR: 0.36, **white},
            "tumour": {filled(TUMOUR, 4.0, 8.0, 0.3): 0.9, **tumour},
            "necrosis": {FLUID: 0.6, TUMOUR: 0.35},
            "arteries": {filled(BLOOD, 1.5): 0.95},
            "veins": {filled(BLOOD, 6.5, 6.0, 1.2): 0.95},
        }
        super().__init__(parts, ["tumour", "arteries", "veins"] if settings.bolus else ["tumour"])

    def paint(self, canvas: Canvas) -> None:
        # The head is narrower at the forehead.
        widths = 1 + 0.09 * np.clip(canvas.y / _RADII_MM[1], -1, 1)
        scaled = np.abs(canvas.positions_mm / _RADII_MM) / np.column_stack([widths, *np.ones((2, len(widths)))])
        radius = np.sum(scaled**2.25, axis=1) ** (1 / 2.25) + 1e-6
        depth_mm = (1 - radius) * np.mean(_RADII_MM) + 0.35 * ripples(canvas.positions_mm, 60, self._seed)
        for part, from_mm in _SHELLS:
            canvas.paint(part, depth_mm > from_mm)
        self._paint_brain(canvas, radius, depth_mm)
        below = (canvas.z < _BASE_MM + 14 * (canvas.x / 60) ** 2 - 0.2 * canvas.y) & (depth_mm > _SHELLS[2][1])
        canvas.paint("muscle", below)
        canvas.paint("fat", below & (np.abs(ripples(canvas.positions_mm, 35, self._seed + 1)) < 0.12))
        canvas.paint(
            "white matter", canvas.tube([(0, 14, -22, 12), (0, 16, -48, 11), (0, 22, -80, 6)]) & (depth_mm > 2)
        )
        for side in (1, -1):
            canvas.paint("fat", (canvas.radius((30 * side, -56, -38), (17, 22, 15)) < 1) & (depth_mm > 1.5))
            canvas.paint("fluid", canvas.radius((30 * side, -63, -38), (11, 11, 11)) < 1)
            for part, tubes in (("arteries", _ARTERIES), ("veins", _VEINS)):
                for knots in tubes:
                    canvas.paint(part, canvas.tube(np.multiply(knots, (side, 1, 1, 1))) & (depth_mm > 2))

    def _paint_brain(self, canvas: Canvas, radius: Array, depth_mm: Array) -> None:
        # The folds are a pattern on the surface that is drawn inwards, so that the sulci run towards the middle.
        winding_mm = np.column_stack(
            [2.2 * ripples(canvas.positions_mm, 24, self._seed + 5 + axis) for axis in (0, 1, 2)]
        )
        on_surface_mm = canvas.positions_mm / np.maximum(radius, 0.3)[:, None] ** 0.75 + winding_mm
        to_sulcus_mm = np.abs(ripples(on_surface_mm, _GYRI_MM, self._seed + 2)) * _GYRI_MM / 6
        sulcus_depth_mm = _BRAIN_DEPTH_MM + 15 + 4 * ripples(on_surface_mm, 50, self._seed + 3)
        to_sulcus_mm = np.hypot(to_sulcus_mm, np.maximum(depth_mm - sulcus_depth_mm, 0))
        callosum = canvas.radius((0, -1, 4), (1e3, 41, 27))
        to_midline_mm = np.hypot(canvas.x + 0.6 * np.sin(canvas.y / 9), 35 * np.maximum(1 - callosum, 0)) - 0.4
        # A soft minimum rounds the crowns of the gyri.
        distances_mm = np.array([depth_mm - _BRAIN_DEPTH_MM, to_sulcus_mm - 0.3, to_midline_mm])
        to_surface_mm = -1.2 * np.logaddexp.reduce(-distances_mm / 1.2, axis=0)
        canvas.paint("grey matter", to_surface_mm > 0)
        canvas.paint("white matter", to_surface_mm > _CORTEX_MM)
        brain = canvas.holds("grey matter", "white matter")
        for side in (1, -1):
            fissure = np.multiply(_LATERAL_FISSURE, (side, 1, 1, 1))
            canvas.paint("grey matter", brain & canvas.tube(np.add(fissure, (0, 0, 0, _CORTEX_MM))))
            canvas.paint("fluid", brain & canvas.tube(fissure))
            canvas.paint("thalamus", canvas.radius((11 * side, 11, 0), (9, 15, 11), -15 * side) < 1)
            canvas.paint("grey matter", canvas.radius((27 * side, -8, -1), (5.5, 17, 12), -14 * side) < 1)
            canvas.paint("grey matter", canvas.radius((13 * side, -20, 2), (5, 9, 11), 20 * side) < 1)
            canvas.paint("fluid", canvas.tube(np.multiply(_VENTRICLE, (side, 1, 1, 1))))
        canvas.paint("fluid", canvas.radius((0, 6, -3), (1.6, 15, 9)) < 1)
        ragged = 0.09 * ripples(canvas.positions_mm, 14, self._seed + 4)
        lesion = canvas.radius((-29, -42, 1), (10, 9, 11), 30) + ragged
        canvas.paint("oedema", canvas.holds("white matter") & (lesion + ragged < 1.7))
        canvas.paint("tumour", lesion < 1)
        canvas.paint("necrosis", lesion + ragged < 0.4)
