"""The spoiled gradient echo that all our sequences repeat, each with its own k-space lines."""

from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, model_validator

from mrdnode.core.settings import Settings
from mrdnode.emulator.sequences.base import PulseSequence

Size = Annotated[int, Field(ge=1, le=4096)]

READY_S = 2.0


class Gating(Settings):
    phases: int = Field(6, ge=1, description="Frames after each trigger.")
    delay_ms: float = Field(0, ge=0, description="From the trigger to the first frame.")
    interval_ms: float | None = Field(None, gt=0, description="From one frame's start to the next. By default no gap.")


class GradientEcho(PulseSequence):
    thickness_mm: float = Field(8, gt=0, description="Of the slice, or of the whole slab of a 3D scan.")
    flip_deg: float = Field(15, gt=0, le=120, description="At the centre of the slice.")
    tr_ms: float | None = Field(None, gt=0, description="By default the shortest.")
    te_ms: float | None = Field(None, gt=0, description="By default the shortest.")
    echo_steps: int = Field(1, ge=1, description="Repeat the scan at so many echo times, counted by `contrast`.")
    echo_step_ms: float = Field(1, gt=0, description="From one echo time to the next.")
    flips_deg: list[Annotated[float, Field(gt=0, le=120)]] = Field(
        [], description="Repeat the scan at these flip angles, counted by `contrast`."
    )
    b_values_s_per_mm2: list[NonNegativeFloat] = Field(
        [], description="Repeat the scan with bipolar z gradients of these b-values, counted by `contrast`."
    )
    venc_cm_s: float | None = Field(
        None, gt=0, description="Scan twice: `set` 0 as it is, and 1 with half a turn of phase at this speed along z."
    )
    dwell_us: float = Field(4, gt=0, description="Between samples.")
    oversampling: int = Field(2, ge=1, le=8, description="Along the readout.")
    echo_fraction: float = Field(1, ge=0.5, le=1, description="Below 1, a partial echo that lacks its start.")
    rf_ms: float = Field(1, gt=0, description="Length of the excitation pulse.")
    rf_centre: float = Field(0.5, ge=0.5, le=0.9, description="Above 0.5, a sinc that is cut short after its peak.")
    water_suppression: bool = Field(False, description="Saturate water before every excitation.")
    dummies: int = Field(20, ge=1, description="Excitations without a readout, at the start.")
    frames: int = Field(1, ge=1, le=2**16, description="Counted by `repetition`; heartbeats, in a gated scan.")
    gating: Gating | None = Field(None, description="Wait for an R wave before each repetition.")
    mask: bool = Field(False, description="Scan twice: `set` 0 before the contrast agent, and 1 as it arrives.")
    rest_s: float = Field(6, ge=READY_S + 1, description="Between the mask and the contrast scan.")

    @model_validator(mode="after")
    def _steps_one_thing(self) -> Self:
        if (self.echo_steps > 1) + bool(self.flips_deg) + bool(self.b_values_s_per_mm2) > 1:
            raise ValueError("`contrast` counts only one of echo_steps, flips_deg and b_values_s_per_mm2")
        if self.venc_cm_s and (self.mask or self.b_values_s_per_mm2):
            raise ValueError("venc_cm_s goes with neither mask nor b_values_s_per_mm2")
        return self

    @property
    def contrasts(self) -> int:
        return max(self.echo_steps, len(self.flips_deg), len(self.b_values_s_per_mm2))

    @property
    def has_mask(self) -> bool:
        return self.mask

    @property
    def phases(self) -> int:
        return self.gating.phases if self.gating else 1
