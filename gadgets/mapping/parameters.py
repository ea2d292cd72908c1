"""Maps of T2, T1, diffusion and velocity."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import Array, ImageType
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.pixel_fits import residual_in
from mrdnode.gadgets.common.steps import Parameter, counter, gathered, header_values, main_series
from mrdnode.toolbox.mapping import recovery, relaxometry
from mrdnode.toolbox.mapping.relaxometry import Fit

_UNITS = {"t2": "ms", "t1": "ms", "adc": "um2/s", "velocity": "cm/s"}
_MISFIT_CAUSES = {
    "t2": "the signal is not one exponential in TE; look for motion, fat beside water, or wrong echo times",
    "t1": "the signal does not follow one T1; look for motion, or wrong times or flip angles",
    "adc": "the signal is not one exponential in b; look for motion, several directions, or wrong b-values",
    "velocity": "the two sets differ in magnitude; look for motion between them, or sets that are not flow encodings",
}
# A misfit must pass both. Partial volumes leave up to 3%, and the noise floor of magnitudes twice the noise.
_MOST_UNEXPLAINED, _MOST_OVER_NOISE = 0.05, 2.0
_BRIGHT = 0.3  # of the peak signal: pixels that are surely tissue, even at an SNR of 10
_DEEPEST_INVERSION = 2.1  # B / A cannot pass 2 in a free recovery; the rest allows for noise.


@dataclass(frozen=True)
class _Steps:
    signals: Array  # [step, z, y, x]
    counters: dict[str, Array]  # `set` and `contrast` of each step
    first_image: Image

    @classmethod
    def of(cls, series: list[Image]) -> Self:
        counters = {name: np.array([counter(image, name) for image in series]) for name in ("set", "contrast")}
        return cls(np.stack([image.data[0] for image in series]), counters, series[0])

    def first(self, name: str, parameter: Parameter, scan: Scan) -> Self:
        """Those at the lowest value of a counter, whose other values may mean anything."""
        used = self.counters[name] == self.counters[name].min()
        if not used.all():
            scan.warn(f"only the first {name} is fitted for {parameter}")
        counters = {key: values[used] for key, values in self.counters.items()}
        return replace(self, signals=self.signals[used], counters=counters)

    def above(self, fraction: float) -> Array:
        """`[z, y, x]`: where some step passes this fraction of the peak signal."""
        strongest = np.abs(self.signals).max(axis=0)
        return np.asarray(strongest > fraction * strongest.max())


class ParameterMaps(Gadget):
    """Fit each pixel over the steps of a series. The images that were fitted leave as series 150.

    T2 takes `TE`, and ADC the `diffusion` b-values, each by `contrast`. T1 takes `TI` by `set` or `contrast` if the
    header steps it, or else `flipAngle_deg` by `contrast` and `TR`. Velocity is the phase of `set` 1 against `set` 0,
    and has a sign.
    """

    maps: list[Parameter] = Field(
        ["t2"], min_length=1, description="The first is the main series; the others are 500, 510 and so on."
    )
    values: list[float] | None = Field(
        None,
        description="Echo times in ms, flip angles in degrees or b-values in s/mm², by contrast, if the header's "
        "are wrong or missing.",
    )
    ti_ms: list[float] | None = Field(
        None,
        description="Recovery times by set or contrast, if the header's are wrong or missing. T1 scales with them.",
    )
    preparation: Literal["auto", "saturation", "inversion"] = Field(
        "auto",
        description="The pulse before a T1 recovery. After an inversion the early magnitudes count as negative. "
        "`auto` tells from the data.",
    )
    look_locker: bool = Field(
        False,
        description="Correct T1 for a train of readouts after each inversion, as in MOLLI, which makes it read "
        "short. Leave it off if each inversion has one readout.",
    )
    venc_cm_s: float | None = Field(
        None,
        gt=0,
        description="The speed at half a turn of phase, which scales the velocity map. By default the "
        "header's user parameter VENC.",
    )
    threshold: float = Field(
        0.05,
        ge=0,
        lt=1,
        description="Maps are zero below this fraction of the peak signal. Raise it if the air is "
        "speckled; lower it if dark tissue has holes.",
    )

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        others: list[Image] = []
        for series in gathered(main_series(images, others), scan):
            steps, first = _Steps.of(series), series[0]
            shown = steps.above(self.threshold)
            for number, name in enumerate(self.maps):
                fit = self._velocity(steps, scan) if name == "velocity" else self._relaxation(name, steps, scan)
                meta = {"SeriesDescription": f"{name} ({_UNITS[name]})", "Parameter": name, "Unit": _UNITS[name]}
                yield first.edited(
                    (fit.values * shown)[None].astype(np.float32),
                    {**meta, **_self_check(name, fit, steps, shown, scan)},
                    image_type=ImageType.REAL if name == "velocity" else ImageType.MAGNITUDE,
                ).as_role(roles.further_map(number - 1) if number else first.role)
            for image in series:
                yield image.edited(np.abs(image.data), image_type=ImageType.MAGNITUDE).as_role(roles.WEIGHTED)
        yield from others

    def _relaxation(self, name: Parameter, steps: _Steps, scan: Scan) -> Fit:
        if name == "t1" and (along := self._recovery_counter(steps, scan)):
            return self._recovery(steps.first("contrast" if along == "set" else "set", name, scan), along, scan)
        # Flow encoding changes the phase alone, so its sets are repeats.
        used = steps if "velocity" in self.maps else steps.first("set", name, scan)
        element = {"t2": "TE", "t1": "flipAngle_deg", "adc": "diffusion"}[name]
        values = header_values(scan, element, used.counters["contrast"].tolist(), self.values)
        if name != "t1":
            return (relaxometry.t2_ms if name == "t2" else relaxometry.adc_um2_per_s)(np.abs(used.signals), values)
        parameters = scan.header.sequenceParameters
        if not (parameters and parameters.TR and parameters.TR[0] > 0):
            raise DataError("T1 needs sequenceParameters.TR, which the header lacks")
        return relaxometry.variable_flip_t1_ms(np.abs(used.signals), values, parameters.TR[0])

    def _recovery_counter(self, steps: _Steps, scan: Scan) -> str | None:
        """The counter of the recovery times; None for stepped flip angles."""
        parameters = scan.header.sequenceParameters
        times_ms = self.ti_ms or (parameters.TI if parameters else [])
        stepped = [name for name, values in steps.counters.items() if np.ptp(values)]
        matching = [name for name in stepped if steps.counters[name].max() + 1 == len(times_ms)]
        if not self.ti_ms and self.preparation == "auto":
            steps_flips = parameters and len(set(parameters.flipAngle_deg)) > 1
            if self.values or not times_ms or (steps_flips and not (matching and len(set(times_ms)) > 1)):
                return None  # Converted Siemens headers keep a TI whether or not there was an inversion.
        if len(set(times_ms)) < 2:
            raise DataError(
                "the header steps neither sequenceParameters.TI nor flipAngle_deg; give recovery times with --set "
                "parameter_maps.ti_ms=[...], or flip angles with parameter_maps.values"
            )
        if not stepped:
            raise DataError("the recovery times must be counted by idx.set or idx.contrast, but neither changes")
        return (matching or stepped)[0]

    def _recovery(self, steps: _Steps, along: str, scan: Scan) -> Fit:
        times_ms = header_values(scan, "TI", steps.counters[along].tolist(), self.ti_ms, along)
        count, magnitudes, bright = len(np.unique(times_ms)), np.abs(steps.signals), steps.above(_BRIGHT)
        fewest = recovery.FEWEST_TIMES_FOR_DEPTH if self.look_locker else 3
        if count < fewest:
            raise DataError(f"this T1 fit needs {fewest} recovery times (TI) or more, and the scan has {count}")
        if not bright.any():
            return recovery.fit_recovery(magnitudes, times_ms, False)
        inverted = self.preparation == "inversion"
        if self.preparation == "auto":
            inverted = recovery.is_inverted(magnitudes[:, bright], times_ms)
            kind = "an inversion" if inverted else "a saturation"
            scan.note(f"T1 is fitted to {kind} recovery, as the data show (parameter_maps.preparation)")
        image = steps.first_image
        if not scan.sampling(image.series).cartesian and "InversionTime" not in image.meta:
            scan.warn(
                "the frames did not come from recovery_subspace, which needs their times (recovery_subspace.ti_ms); "
                "if HYPR made them, T1 is wrong after an inversion"
            )
        if count < recovery.FEWEST_TIMES_FOR_DEPTH:
            scan.warn(f"with {count} recovery times the pulse is taken to be perfect, and TR to be long; T1 may be off")
        fit = recovery.fit_recovery(magnitudes, times_ms, inverted)
        if self.look_locker:
            if not inverted:
                raise DataError("the Look-Locker correction needs an inversion, and this is a saturation recovery")
            return replace(fit, values=fit.look_locker_t1_ms)
        if np.median(fit.depths[bright]) > _DEEPEST_INVERSION:
            scan.warn(
                "the signal recovers to less than it started from, as under a train of readouts, so T1 reads short; "
                "set parameter_maps.look_locker"
            )
        return fit

    def _velocity(self, steps: _Steps, scan: Scan) -> Fit:
        signals, sets, contrasts = steps.signals, steps.counters["set"], steps.counters["contrast"]
        if not np.iscomplexobj(signals):
            raise DataError("velocity needs complex images; set 'complex' in the step that makes them")
        shared = np.isin(contrasts, contrasts[sets == 0]) & np.isin(contrasts, contrasts[sets == 1])
        if not shared.any():
            raise DataError("velocity needs a reference (idx.set 0) and a flow-encoded scan (idx.set 1)")
        if sets.max() > 1:
            scan.warn("only the velocity that set 1 encodes is mapped")
        return relaxometry.velocity(signals[shared & (sets == 0)], signals[shared & (sets == 1)], self._venc(scan))

    def _venc(self, scan: Scan) -> float:
        user = scan.header.userParameters
        entries = [*user.userParameterDouble, *user.userParameterLong] if user else []
        venc = self.venc_cm_s or next((entry.value for entry in entries if entry.name.upper().startswith("VENC")), 0)
        if not venc:
            raise DataError("the header has no user parameter VENC; give it with --set parameter_maps.venc_cm_s=...")
        return float(venc)


def _self_check(name: Parameter, fit: Fit, steps: _Steps, shown: Array, scan: Scan) -> dict[str, MetaValue]:
    if fit.spare_steps < 1:
        return {}
    residual = residual_in(shown, steps.signals, fit.residuals)
    if residual.unexplained > _MOST_UNEXPLAINED and residual.over_noise > _MOST_OVER_NOISE:
        residual.warn(scan, _MISFIT_CAUSES[name])
    return residual.meta
