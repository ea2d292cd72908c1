"""An ISMRMRD header from a Siemens protocol. The limits are those of the readouts themselves."""

from itertools import groupby
from typing import Any

import numpy as np

from mrdnode.core.standard import IMAGE_COUNTERS, Array, Flag, bits, ismrmrd
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.vendors.siemens_physiology import waveform_information
from mrdnode.formats.vendors.siemens_protocol import Protocol, placement

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_SEQUENCE_TYPES = {1: "Flash", 2: "SSFP", 4: "EPI", 8: "TurboSpinEcho", 16: "ChemicalShiftImaging", 32: "FID"}
_CALIBRATIONS = {2: "embedded", 4: "separate", 8: "separate", 16: "interleaved", 32: "interleaved", 64: "interleaved"}
_INTERLEAVING = {16: "average", 32: "repetition", 64: "phase"}
_REGRIDDING = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
}
_SPIRAL_DESIGN = {"MaxGradient_G_per_cm": 6, "MaxSlewRate_G_per_cm_per_s": 7, "krmax_per_cm": 8, "FOVCoeff_1_cm": 9}
_SPIRAL_SAMPLING_TIME = 56  # Like the four above, a place among the sequence's own ("WIP") parameters.
_VOLUME = 4  # of ucDimension
_NO_INVERSION = 4  # of ucInversion
_RETRO_GATING = 8  # of lMethod1
_NO_HEARTBEAT = (1, 16)  # of lSignal1: none, and respiration
_NOT_ENCODED = bits(
    Flag.NOISE,
    Flag.PHASE_CORRECTION,
    Flag.RT_FEEDBACK,
    Flag.HP_FEEDBACK,
    Flag.DUMMY,
    Flag.PHASE_STABILIZATION,
    Flag.PHASE_STABILIZATION_REFERENCE,
)


def imaging_of(headers: Array) -> Array:
    return _without(_without(headers, _NOT_ENCODED), bits(Flag.CALIBRATION))


def _without(headers: Array, flags: np.uint64) -> Array:
    """All of them, if none would be left."""
    kept = headers["flags"] & flags == 0
    return headers[kept] if kept.any() and not kept.all() else headers


def is_single_voxel(protocol: Protocol, headers: Array) -> bool:
    imaging = imaging_of(headers)
    matrix = max(protocol.get(f"MeasYaps.sKSpace.{key}", 1) for key in ("lBaseResolution", "lPhaseEncodingLines"))
    steps = np.unique(imaging["idx"][["kspace_encode_step_1", "kspace_encode_step_2"]])
    return protocol.is_fid(imaging["number_of_samples"].max()) and (matrix == 1 or len(steps) == 1)


def header_xml(protocol: Protocol, headers: Array, has_single_band_reference: bool, has_waveforms: bool) -> bytes:
    xsd, imaging = ismrmrd.xsd, imaging_of(headers)
    positions = {member.value: member for member in xsd.patientPositionType}
    header = xsd.ismrmrdHeader(
        subjectInformation=xsd.subjectInformationType(
            patientName=_text(protocol, "Config.tPatientName"),
            patientID=_text(protocol, "Config.PatientID"),
            patientWeight_kg=protocol.get("Dicom.flUsedPatientWeight"),
        ),
        measurementInformation=xsd.measurementInformationType(
            measurementID=f"{_text(protocol, 'Dicom.DeviceSerialNumber')}_{headers['measurement_uid'][-1]}",
            patientPosition=positions.get(protocol.get("Dicom.tPatientPosition"), xsd.patientPositionType.HFS),
            protocolName=_text(protocol, "Dicom.tProtocolName") or _text(protocol, "MeasYaps.tProtocolName"),
            frameOfReferenceUID=_text(protocol, "Config.FrameOfReference"),
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="SIEMENS",
            systemModel=_text(protocol, "Dicom.ManufacturersModelName"),
            systemFieldStrength_T=protocol.get("Dicom.flMagneticFieldStrength"),
            relativeReceiverNoiseBandwidth=0.793,
            receiverChannels=int(imaging["active_channels"].max()),
            institutionName=_text(protocol, "Dicom.InstitutionName"),
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=int(protocol.get("MeasYaps.sTXSPEC.asNucleusInfo.0.lFrequency", 0))
        ),
        encoding=[_encoding(protocol, headers, has_single_band_reference)],
        sequenceParameters=_sequence(protocol, headers),
        userParameters=_retro_gating(protocol),
        waveformInformation=waveform_information() if has_waveforms else [],
    )
    return write_header(header)


def _text(protocol: Protocol, path: str) -> str | None:
    value = protocol.get(path)
    return None if value is None else f"{value:.0f}" if isinstance(value, float) else str(value)


def _longs(**values: float) -> list[Any]:
    return [ismrmrd.xsd.userParameterLongType(name=name, value=int(value)) for name, value in values.items()]


def _doubles(**values: float) -> list[Any]:
    return [ismrmrd.xsd.userParameterDoubleType(name=name, value=float(value)) for name, value in values.items()]


def _sequence(protocol: Protocol, headers: Array) -> Any:
    if protocol.is_pulseq:  # The timing is in the .seq file; the protocol's is a placeholder.
        return ismrmrd.xsd.sequenceParametersType(sequence_type="Pulseq")
    imaging = imaging_of(headers)
    if is_single_voxel(protocol, headers):
        kind = "SingleVoxelSpectroscopy"
    elif protocol.is_fid(imaging["number_of_samples"].max()):
        kind = "ChemicalShiftImaging"
    else:
        kind = _SEQUENCE_TYPES.get(protocol.get("MeasYaps.ucSequenceType"), "Unknown")
    # The protocol keeps an inversion time while the pulse is switched off.
    inverted = protocol.get("MeasYaps.sPrepPulses.ucInversion") != _NO_INVERSION
    spacing_us = protocol.get("Meas.lEchoSpacing")
    return ismrmrd.xsd.sequenceParametersType(
        TR=[us / 1e3 for us in protocol.get("MeasYaps.alTR", [])[:1]],
        TE=[(us or 0) / 1e3 for us in protocol.get("MeasYaps.alTE", [])[: int(imaging["idx"]["contrast"].max()) + 1]],
        TI=[us / 1e3 for us in protocol.get("MeasYaps.alTI", []) if us and inverted],
        flipAngle_deg=protocol.get("MeasYaps.adFlipAngleDegree", [])[:1],
        sequence_type=kind,
        echo_spacing=[spacing_us / 1e3] if spacing_us else [],
    )


def _retro_gating(protocol: Protocol) -> Any:
    gating = protocol.get("MeasYaps.sPhysioImaging", {})
    phases, segments = gating.get("lRetroGatedImages"), protocol.get("MeasYaps.sFastImaging.lSegments", 0)
    if not phases or gating.get("lMethod1") != _RETRO_GATING or gating.get("lSignal1") in _NO_HEARTBEAT:
        return None
    entries = _longs(RetroGatedImages=phases, RetroGatedSegmentSize=segments)
    return ismrmrd.xsd.userParametersType(userParameterLong=entries)


def _encoding(protocol: Protocol, headers: Array, has_single_band_reference: bool) -> Any:
    xsd, single_voxel = ismrmrd.xsd, is_single_voxel(protocol, headers)
    trajectory = _TRAJECTORIES.get(protocol.get("MeasYaps.sKSpace.ucTrajectory", 1), "other")
    description = None
    if trajectory == "spiral":
        description = _spiral_description(protocol)
    elif _is_ramp_sampled(protocol) or protocol.get("MeasYaps.sFastImaging.lEPIFactor", 1) > 1:
        trajectory, description = "epi", _epi_description(protocol, headers)
    voxel = _space((1, 1, 1), _size_mm(protocol.voxel)) if single_voxel else None
    encoded, recon = (voxel, voxel) if single_voxel else _spaces(protocol, trajectory)
    if not single_voxel and protocol.is_fid(imaging_of(headers)["number_of_samples"].max()):
        encoded = recon = _csi_space(protocol)
    return xsd.encodingType(
        encodedSpace=encoded,
        reconSpace=recon,
        encodingLimits=_limits(headers),
        trajectory=xsd.trajectoryType(trajectory),
        trajectoryDescription=description,
        parallelImaging=_parallel_imaging(protocol, _multiband(protocol, headers, has_single_band_reference)),
    )


def _spaces(protocol: Protocol, trajectory: str) -> tuple[Any, Any]:
    """Encoded and recon. The counts of lines and partitions already allow for oversampling and reduced resolution."""
    kspace, fov_mm = protocol.get("MeasYaps.sKSpace"), _size_mm(protocol.get("MeasYaps.sSliceArray.asSlice.0"))
    volume, base = kspace.get("ucDimension") == _VOLUME, int(kspace["lBaseResolution"])
    # The first is what was played, after rounding to whole lines; under Pulseq it can be negative.
    phase_oversampling = protocol.get("Config.phaseOversampling", kspace.get("dPhaseOversamplingForDialog", 0))
    oversampling = (
        1 if trajectory == "spiral" else protocol.readout_oversampling,
        1 + max(phase_oversampling, 0),
        1 + volume * kspace.get("dSliceOversamplingForDialog", 0),
    )
    encoded = (base * oversampling[0], kspace["lPhaseEncodingLines"], kspace["lPartitions"] if volume else 1)
    recon = (
        protocol.get("Config.NImageCols", base),
        protocol.get("Config.NImageLins", base * fov_mm[1] / fov_mm[0]),
        kspace["lImagesPerSlab"] if volume else 1,
    )
    return _space(encoded, fov_mm * oversampling), _space(recon, fov_mm)


def _csi_space(protocol: Protocol) -> Any:
    """As acquired. An FID is oversampled in time, and not along x."""
    kspace = protocol.get("MeasYaps.sKSpace")
    partitions = kspace["lPartitions"] if kspace.get("ucDimension") == _VOLUME else 1
    matrix = (kspace["lBaseResolution"], kspace["lPhaseEncodingLines"], partitions)
    return _space(matrix, _size_mm(protocol.get("MeasYaps.sSliceArray.asSlice.0")))


def _size_mm(slab: Any) -> Array:
    return np.array([slab["dReadoutFOV"], slab["dPhaseFOV"], slab["dThickness"]])


def _space(matrix: tuple[float, ...], fov_mm: Array) -> Any:
    return ismrmrd.xsd.encodingSpaceType(
        matrixSize=ismrmrd.xsd.matrixSizeType(**dict(zip("xyz", map(round, matrix), strict=True))),
        fieldOfView_mm=ismrmrd.xsd.fieldOfViewMm(**dict(zip("xyz", fov_mm.tolist(), strict=True))),
    )


def _limits(headers: Array) -> Any:
    counters, (line, partition) = _without(headers, _NOT_ENCODED)["idx"], imaging_of(headers)["idx"]["user"][-1, 5:7]
    centres = {"kspace_encode_step_1": int(line), "kspace_encode_step_2": int(partition)}
    limits = {
        name.replace("encode", "encoding"): ismrmrd.xsd.limitType(
            minimum=0, maximum=int(counters[name].max()), center=centres.get(name, 0)
        )
        for name in (*centres, *IMAGE_COUNTERS, "segment")
    }
    return ismrmrd.xsd.encodingLimitsType(**limits)


def _is_ramp_sampled(protocol: Protocol) -> bool:
    return bool(protocol.get("Meas.alRegridMode.0", 1) > 1)


def _epi_description(protocol: Protocol, headers: Array) -> Any:
    """With all that Gadgetron's EPI gadgets read. The echoes are counted in the last train of the scan."""
    imaging, ramped = imaging_of(headers), _is_ramp_sampled(protocol)
    corrects = headers["flags"] & bits(Flag.PHASE_CORRECTION) != 0
    in_train = corrects | (headers["flags"] & _NOT_ENCODED == 0)
    echoes = {}
    for (correcting, _), run in groupby(zip(corrects[in_train], headers["idx"]["slice"][in_train], strict=True)):
        echoes[correcting] = len(list(run))
    return ismrmrd.xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI",
        userParameterLong=_longs(
            etl=min(echoes.get(False, 0), protocol.get("MeasYaps.sFastImaging.lEPIFactor", 1)),
            numberOfNavigators=echoes.get(True, 0),
            numSamples=imaging["number_of_samples"][-1],
            **{ours: ramped * protocol.get(f"Meas.{theirs}.0", 0) for ours, theirs in _REGRIDDING.items()},
        ),
        userParameterDouble=_doubles(dwellTime=protocol.dwell_us),
    )


def _spiral_description(protocol: Protocol) -> Any:
    """Nothing for a sequence that does not keep its design where siemens_to_ismrmrd looks for it."""
    block = "MeasYaps.sWiPMemBlock" if protocol.get("MeasYaps.sWiPMemBlock") else "MeasYaps.sWipMemBlock"
    design = {name: protocol.get(f"{block}.adFree.{place}") for name, place in _SPIRAL_DESIGN.items()}
    counts = {
        "interleaves": protocol.get("MeasYaps.sKSpace.lRadialViews"),
        "fov_coefficients": 1,
        "SamplingTime_ns": protocol.get(f"{block}.alFree.{_SPIRAL_SAMPLING_TIME}"),
    }
    if not all((design | counts).values()):
        return None
    return ismrmrd.xsd.trajectoryDescriptionType(
        identifier="HargreavesVDS2000", userParameterLong=_longs(**counts), userParameterDouble=_doubles(**design)
    )


def _parallel_imaging(protocol: Protocol, multiband: Any) -> Any:
    xsd, mode = ismrmrd.xsd, protocol.get("MeasYaps.sPat.ucRefScanMode")
    lines, partitions = (int(protocol.get(f"MeasYaps.sPat.lAccelFact{axis}", 1)) for axis in ("PE", "3D"))
    if lines == partitions == 1 and not multiband:
        return None
    return xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=lines, kspace_encoding_step_2=partitions),
        calibrationMode=xsd.calibrationModeType(_CALIBRATIONS.get(mode, "other")),
        interleavingDimension=xsd.interleavingDimensionType(_INTERLEAVING[mode]) if mode in _INTERLEAVING else None,
        multiband=multiband,
    )


def _multiband(protocol: Protocol, headers: Array, has_single_band_reference: bool) -> Any:
    """`deltaKz` is the CAIPI shift between neighbouring bands, as a fraction of the field of view."""
    xsd, slices = ismrmrd.xsd, protocol.get("MeasYaps.sSliceArray.asSlice")
    factor = int(protocol.get("MeasYaps.sSliceAcceleration.lMultiBandFactor", 1))
    if factor == 1 and has_single_band_reference:
        factor = len(slices) // len(np.unique(imaging_of(headers)["idx"]["slice"]))
    if factor <= 1:
        return None
    first, partner = placement(slices[0]), placement(slices[len(slices) // factor])
    spacing_mm = abs(float((partner["position"] - first["position"]) @ first["slice_dir"]))
    shift = protocol.get("MeasYaps.sSliceAcceleration.lFOVShiftFactor", 1)
    kinds = xsd.multibandCalibrationType
    return xsd.multibandType(
        spacing=[xsd.multibandSpacingType(dZ=[spacing_mm])],
        deltaKz=1 / shift if shift > 1 else 0.0,
        multiband_factor=factor,
        calibration=kinds.SEPARABLE2_D if has_single_band_reference else kinds.OTHER,
        calibration_encoding=0,
    )
