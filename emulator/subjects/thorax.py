"""A chest with ribs, fat, lungs and their vessels, a four-chambered heart, and arms. Lengths are in mm."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import BLOOD, FAT, MUSCLE, FatPpm, Species
from mrdnode.emulator.subjects.brain import FLUID
from mrdnode.emulator.subjects.chest import INFLOWING_BLOOD, LUNG, MARROW
from mrdnode.emulator.subjects.painting import AIR, Canvas, Painted, ripples

_RADII_MM = (152.0, 104.0)
_ARM_MM, _ARM_RADIUS_MM = (199.0, 28.0), 42.0
_HALF_LENGTH_MM = 130.0
_WALL_MM = 27.0  # from the skin to the lung
_HEART_MM, _LEFT_VENTRICLE_MM = (18.0, -22.0, 0.0), (42.0, -24.0, 0.0)
_HEART_TURN_DEG = 42.0  # The apex points to the front and the left.
_MYOCARDIUM = Species("myocardium", 1100, 50)
_LIVER = Species("liver", 750, 40)

# When the bolus arrives and how long it rises, in s, and its peak in mmol.
_BOLUSES = {
    "right heart": (0.0, 3.0, 2.0),
    "lungs": (0.8, 3.5, 2.0),
    "left heart": (1.5, 4.0, 2.0),
    "arteries": (2.3, 4.0, 2.0),
    "veins": (8.0, 6.0, 1.0),
}
# What fills each vessel, and its knots (x, y, z, radius).
_VESSELS: dict[str, tuple[str, list[tuple[float, ...]]]] = {
    "aorta": ("arteries", [(10, 38, -130, 10), (26, 46, 0, 11), (22, 38, 72, 12), (6, 0, 92, 13), (4, -18, 44, 14)]),
    "vena cava": ("veins", [(-22, 20, -130, 10), (-24, 24, 2, 7)]),
    "azygos vein": ("veins", [(-4, 42, -130, 3), (-6, 42, 0, 3.6), (-14, 30, 70, 4)]),
    "right mammary artery": ("arteries", [(-27, -80, -90, 2), (-24, -80, 110, 2.4)]),
    "left mammary artery": ("arteries", [(27, -80, -90, 2), (24, -80, 110, 2.4)]),
    "left coronary artery": ("arteries", [(14, -20, 44, 2.6), (44, -50, 26, 2.5), (52, -64, 0, 2.4), (58, -56, -9, 1)]),
    "right coronary artery": ("arteries", [(2, -28, 42, 2.6), (-29, -47, 6, 2.5), (-24, -42, -30, 2)]),
    "cardiac vein": ("veins", [(52, -10, 34, 2.4), (49, 13, 0, 3), (20, 14, -36, 3.6)]),
}


class Thorax(Settings):
    kind: Literal["thorax"]
    bolus: bool = Field(False, description="Inject a contrast agent. Without one, blood is bright as if by inflow.")
    arms: bool = Field(True, description="They reach 241 mm to each side, beyond an ordinary field of view.")
    fat_ppm: FatPpm = FAT.ppm
    heart_motion: float = Field(1, ge=0, le=1, description="Scales the heart's contraction.")
    breathing_motion: float = Field(1, ge=0, le=1, description="Scales the motion of breathing.")
    shape_seed: int = Field(1, ge=0, description="Another seed gives other streaks of fat, and other lung vessels.")

    def build(self) -> "ThoraxSubject":
        return ThoraxSubject(self)


def _lung_vessels(start: Array, heading: Array, radius_mm: float, rng: np.random.Generator) -> Iterator[Array]:
    """The knots of a branch, and of all that grow from it."""
    end = start + heading / np.linalg.norm(heading) * radius_mm * rng.uniform(5, 8)
    yield np.array([[*start, radius_mm], [*end, 0.8 * radius_mm]])
    if radius_mm > 1.5:
        turn = np.cross(heading / np.linalg.norm(heading), rng.normal(size=3) * 0.3 + (0, 0, 0.6))
        for side in (1, -1):
            yield from _lung_vessels(end, heading / np.linalg.norm(heading) + side * turn, 0.72 * radius_mm, rng)


class ThoraxSubject(Painted):
    detail_mm = 2.0

    def __init__(self, settings: Thorax) -> None:
        def blood(filling: str) -> Species:
            return BLOOD.enhanced(*_BOLUSES[filling]) if settings.bolus else INFLOWING_BLOOD

        fat = replace(FAT, ppm=settings.fat_ppm)
        parts = {
            "muscle": {MUSCLE: 0.7},
            "fat": {fat: 0.45},
            "streaks": {fat: 0.22, MUSCLE: 0.35},
            "bone": {},
            "marrow": {MARROW: 0.35, fat: 0.12},
            "fluid": {FLUID: 1.0},
            "liver": {_LIVER: 0.7},
            "lung": {LUNG: 0.08},
            "lung vessels": {blood("lungs"): 0.7},
            "myocardium": {_MYOCARDIUM.enhanced(4.0, 7.0, 0.15) if settings.bolus else _MYOCARDIUM: 0.75},
            "right heart": {blood("right heart"): 0.95},
            "left heart": {blood("left heart"): 0.95},
            **{name: {blood(filling): 0.95} for name, (filling, _) in _VESSELS.items()},
        }
        super().__init__(parts, ["right heart", "left heart", *_VESSELS])
        self._settings, self.moves = settings, bool(settings.heart_motion or settings.breathing_motion)
        half_width_mm = _ARM_MM[0] + _ARM_RADIUS_MM if settings.arms else _RADII_MM[0]
        self.half_size_mm = np.array([half_width_mm + 6, _RADII_MM[1] + 12, _HALF_LENGTH_MM])
        rng = np.random.default_rng(settings.shape_seed)
        self._lung_vessels = [
            knots
            for hilum, outwards in (((-36, 20, 0), -1), ((48, 26, 0), 1))
            for along_y, along_z in ((-0.7, 0.05), (0.1, -0.05), (0.9, 0), (0, 1), (0.3, -1))
            for knots in _lung_vessels(np.array(hilum, float), np.array([outwards, along_y, along_z]), 4.0, rng)
        ]

    def rest_positions_mm(self, positions_mm: Array, motion: Motion) -> Array:
        squeeze, breath = (
            motion.contraction * self._settings.heart_motion,
            motion.breath * self._settings.breathing_motion,
        )
        # The chest rises from the table and widens, and the diaphragm pulls what is in it down.
        back_mm, stretch = np.array([0, _RADII_MM[1], 0]), np.array([1 + 0.012 * breath, 1 + 0.035 * breath, 1])
        rest_mm = (positions_mm - back_mm) / stretch + back_mm
        rest_mm[:, 2] += 10 * breath * np.exp(-(np.sum((rest_mm[:, :2] / (110, 70)) ** 2, axis=1) ** 2))
        from_heart_mm = rest_mm - _HEART_MM
        rest_mm += 0.12 * squeeze * from_heart_mm * np.exp(-((np.sum(from_heart_mm**2, axis=1) / 62**2) ** 2))[:, None]
        # The left ventricle's wall keeps its volume, so it thickens as the cavity shrinks.
        outwards_mm = rest_mm - _LEFT_VENTRICLE_MM
        squared_mm2 = np.sum(outwards_mm**2, axis=1)
        emptied = 290 * squeeze * np.exp(-((squared_mm2 / 42**2) ** 2)) / (squared_mm2 + 60)
        return np.asarray(rest_mm + outwards_mm * (np.sqrt(1 + emptied) - 1)[:, None])

    def displacements_mm(self, motion: Motion) -> Array:
        """Blood and the heart's wall move as the heart's middle does, and the rest as the middle of the side."""
        in_heart = np.array([species.name in ("blood", "myocardium") for species in self.species])
        places_mm = np.where(in_heart[:, None], _HEART_MM, (0.0, 0.0, 0.0))
        return np.asarray(
            (places_mm - self.rest_positions_mm(places_mm, motion)) * np.where(in_heart[:, None], 1, (1, 1, 0))
        )

    def paint(self, canvas: Canvas) -> None:
        seed = self._settings.shape_seed
        wobble, streaks = (ripples(canvas.positions_mm, size_mm, seed + size_mm) for size_mm in (90, 38))
        depth_mm = self._paint_wall(canvas, wobble, streaks)
        within = depth_mm > _WALL_MM + 9 * np.clip(canvas.y / 70, 0, 1) + wobble
        canvas.paint("fat", within)
        heart = canvas.radius(_HEART_MM, (52, 62, 58), _HEART_TURN_DEG) + 0.02 * wobble
        middle = canvas.radius((4, 38, 0), (38, 75, 1e3)) + 0.04 * wobble
        canvas.paint("lung", within & (heart > 1) & (middle > 1) & (np.abs(canvas.x) > 7))
        lungs = canvas.holds("lung")
        for knots in self._lung_vessels:
            canvas.paint("lung vessels", lungs & canvas.tube(knots))
        canvas.paint("liver", within & (canvas.radius((-30, 0, -140), (150, 110, 88)) < 1))
        self._paint_spine(canvas, streaks)
        self._paint_heart(canvas)
        for name, (_, course) in _VESSELS.items():
            canvas.paint(name, canvas.tube(course))
        if self._settings.arms:
            self._paint_arms(canvas, wobble, streaks)
        canvas.paint(AIR, np.abs(canvas.z) > _HALF_LENGTH_MM)

    def _paint_wall(self, canvas: Canvas, wobble: Array, streaks: Array) -> Array:
        """Returns each point's depth below the skin."""
        radius = np.sum(np.abs(canvas.positions_mm[:, :2] / _RADII_MM) ** 2.6, axis=1) ** (1 / 2.6) + 1e-6
        around = np.arctan2(np.abs(canvas.x), -canvas.y)  # 0 at the breastbone
        depth_mm = (1 - radius) * (_RADII_MM[1] + 30 * np.sin(around) ** 2) + 0.8 * wobble
        canvas.paint("muscle", depth_mm > 0)
        canvas.paint("fat", depth_mm > 1.5)
        canvas.paint("muscle", depth_mm > 8 + 3 * np.sin(around) + 1.5 * wobble)
        canvas.paint("streaks", (depth_mm > 8) & (np.abs(streaks) < 0.13))
        # Ribs slope down to the front, so a transverse slice cuts several.
        along_ribs = (canvas.z - 52 * around + 13) % 27 - 13.5
        rib = np.hypot((depth_mm - _WALL_MM + 4 - 9 * np.clip(canvas.y / 70, 0, 1)) / 4.5, along_ribs / 5)
        breastbone = canvas.radius((0, -88, 10), (15, 5.5, 95))
        bones = np.minimum(np.where(around > 0.5, rib, np.inf), breastbone)
        canvas.paint("bone", bones < 1)
        canvas.paint("marrow", bones < 0.68)
        return np.asarray(depth_mm)

    def _paint_spine(self, canvas: Canvas, streaks: Array) -> None:
        for side in (1, -1):
            back = canvas.radius((20 * side, 84, 0), (20, 12, 1e3)) < 1
            canvas.paint("muscle", back)
            canvas.paint("streaks", back & (np.abs(streaks) < 0.25))
        canvas.paint("bone", canvas.radius((0, 79, 0), (11, 10, 1e4)) < 1)
        canvas.paint("bone", canvas.radius((0, 89, 0), (2.5, 7, 1e4)) < 1)
        body = canvas.radius((0, 59, 0), (16, 13, 1e4))
        canvas.paint("bone", body < 1)
        canvas.paint("marrow", body < 0.88)
        canvas.paint("muscle", (body < 1) & (np.abs(canvas.z % 26 - 13) < 2.5))  # the discs
        canvas.paint("fluid", canvas.radius((0, 79, 0), (7.5, 6.5, 1e4)) < 1)
        canvas.paint("muscle", canvas.radius((0, 79, 0), (4, 3.4, 1e4)) < 1)

    def _paint_heart(self, canvas: Canvas) -> None:
        rough = 0.045 * ripples(canvas.positions_mm, 11, self._settings.shape_seed)  # trabeculae
        # Each chamber's blood, its centre and radii, and the thickness of its wall.
        for blood, centre_mm, radii_mm, wall_mm in (
            ("right heart", (9, -45, 0), (19, 31, 32), 3.0),
            ("right heart", (-14, -15, 4), (17, 20, 27), 2.0),
            ("left heart", (13, 11, 6), (23, 14, 21), 2.0),
            ("left heart", _LEFT_VENTRICLE_MM, (18, 28, 22), 9.0),
        ):
            turn_deg = 75 if centre_mm[1] < -40 else _HEART_TURN_DEG * (centre_mm[1] < 0)
            canvas.paint("myocardium", canvas.radius(centre_mm, np.add(radii_mm, wall_mm), turn_deg) < 1)
            canvas.paint(blood, canvas.radius(centre_mm, radii_mm, turn_deg) + rough * (wall_mm > 2) < 1)
        canvas.paint("left heart", canvas.tube([(18, 7, 3, 8), (34, -14, 0, 10)]))
        canvas.paint("right heart", canvas.tube([(-12, -20, 2, 8), (-3, -38, 0, 9)]))
        for papillary_mm in ((54, -21, 0), (39, -38, -3)):
            canvas.paint("myocardium", canvas.radius(papillary_mm, (3.5, 6, 8), _HEART_TURN_DEG) < 1)

    def _paint_arms(self, canvas: Canvas, wobble: Array, streaks: Array) -> None:
        from_bone_mm = np.hypot(np.abs(canvas.x) - _ARM_MM[0], (canvas.y - _ARM_MM[1]) / 1.1)
        depth_mm = _ARM_RADIUS_MM - from_bone_mm + 0.8 * wobble
        for part, from_mm in (("muscle", 0), ("fat", 1.5), ("muscle", 9)):
            canvas.paint(part, depth_mm > from_mm)
        canvas.paint("streaks", (depth_mm > 9) & (np.abs(streaks) < 0.15))
        canvas.paint("bone", from_bone_mm < 11)
        canvas.paint("fat", from_bone_mm < 6.5)
