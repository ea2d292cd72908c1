"""The XML header of an emulated scan."""

from typing import Any

from mrdnode.core import Space
from mrdnode.core.standard import ismrmrd
from mrdnode.emulator.coils import NOISE_BANDWIDTH
from mrdnode.emulator.setup import Setup
from mrdnode.emulator.survey import COUNTER_LABELS

xsd = ismrmrd.xsd


def header_of(setup: Setup, name: str) -> Any:
    protocol, survey = setup.protocol, setup.survey
    kinds = xsd.waveformInformationTypeWaveformType
    waveforms = {"ECG": kinds.ECG, "Respiration": kinds.RESPIRATORY}
    if protocol.sequence_waveforms:
        waveforms |= {"Gradients": kinds.GRADIENTWAVEFORM, "RF": kinds.OTHER}
    contrasts = range(max(survey.echo_times_s, default=-1) + 1)
    stepped = dict(protocol.sequence)
    b_values = stepped.get("b_values_s_per_mm2", [])
    along_z = xsd.gradientDirectionType(**dict(zip(("rl", "ap", "fh"), setup.axes[2].tolist(), strict=True)))
    # The standard has no field for it, and Siemens' converter uses this name.
    venc = [xsd.userParameterDoubleType(name="VENC_0", value=stepped["venc_cm_s"])] if stepped.get("venc_cm_s") else []
    nucleus = [xsd.userParameterStringType(name="ResonantNucleus", value="1H")] if setup.layouts[0].fids else []
    return xsd.ismrmrdHeader(
        measurementInformation=xsd.measurementInformationType(
            measurementID=f"{name}_{setup.seed}", patientPosition=xsd.patientPositionType.HFS, protocolName=name
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="mrdnode",
            systemModel="emulator",
            systemFieldStrength_T=protocol.scanner.field_t,
            relativeReceiverNoiseBandwidth=NOISE_BANDWIDTH,
            receiverChannels=protocol.receiver.coils,
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(protocol.scanner.larmor_hz)
        ),
        encoding=[_encoding(setup, number) for number in range(len(setup.layouts))],
        sequenceParameters=xsd.sequenceParametersType(
            TR=[round(time_s * 1e3, 4) for time_s, _ in survey.repetition_times_s.most_common(1)],
            TE=[round(float(survey.echo_times_s.get(contrast, (0, 0))[1]) * 1e3, 4) for contrast in contrasts],
            flipAngle_deg=stepped.get("flips_deg") or [flip_deg for flip_deg, _ in survey.flips_deg.most_common(1)],
            sequence_type="CSI" if setup.layouts[0].fids and max(setup.layouts[0].recon.shape) > 1 else None,
            diffusionDimension=xsd.diffusionDimensionType.CONTRAST if b_values else None,
            diffusion=[xsd.diffusionType(gradientDirection=along_z, bvalue=b_value) for b_value in b_values],
        ),
        userParameters=xsd.userParametersType(userParameterDouble=venc, userParameterString=nucleus)
        if venc or nucleus
        else None,
        waveformInformation=[
            xsd.waveformInformationType(waveformName=title, waveformType=kind, userParameters=xsd.userParametersType())
            for title, kind in waveforms.items()
        ],
    )


def _encoding(setup: Setup, number: int) -> Any:
    layout = setup.layouts[number]
    centres = {"kspace_encode_step_1": layout.centre_line, "kspace_encode_step_2": layout.centre_partition}
    if layout.fids:
        centres["segment"] = layout.centre_column
    limits = {}
    for counter in COUNTER_LABELS:
        low, high = setup.survey.ranges.get((number, counter), (0, 0))
        limits[counter.replace("encode", "encoding")] = xsd.limitType(
            minimum=low, maximum=high, center=centres.get(counter, low)
        )
    parallel = None
    if max(layout.acceleration) > 1:
        along_z, along_y = layout.acceleration
        parallel = xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(
                kspace_encoding_step_1=along_y, kspace_encoding_step_2=along_z
            ),
            calibrationMode=xsd.calibrationModeType("separate" if layout.separate_reference else "embedded"),
        )
    return xsd.encodingType(
        encodedSpace=_space(layout.encoded),
        reconSpace=_space(layout.recon),
        encodingLimits=xsd.encodingLimitsType(**limits),
        trajectory=xsd.trajectoryType(layout.trajectory),
        parallelImaging=parallel,
    )


def _space(space: Space) -> Any:
    return xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**dict(zip("zyx", space.shape, strict=True))),
        fieldOfView_mm=xsd.fieldOfViewMm(
            **{axis: round(float(size), 4) for axis, size in zip("zyx", space.fov_mm, strict=True)}
        ),
    )
