"""An ISMRMRD header from a Siemens protocol. The limits are those of the readouts themselves."""

from typing import Any

import numpy as np

from mrdnode.core.standard import IMAGE_COUNTERS, Array, Flag, bits, ismrmrd
from mrdnode.formats.header import write_header

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_CALIBRATIONS = {2: "embedded", 4: "separate"}
_REGRIDDING = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
}
_VOLUME = 4  # of ucDimension


def header_xml(protocol: Any, headers: Array, centres: tuple[int, int]) -> bytes:
    """`centres` are the partition and the line at k = 0."""
    xsd, yaps, dicom, config = ismrmrd.xsd, protocol["MeasYaps"], protocol.get("Dicom", {}), protocol.get("Config", {})
    others = bits(Flag.NOISE, Flag.PHASE_CORRECTION, Flag.RT_FEEDBACK, Flag.HP_FEEDBACK)
    imaging = headers[headers["flags"] & others == 0] if (headers["flags"] & others == 0).any() else headers
    positions = {member.value: member for member in xsd.patientPositionType}
    header = xsd.ismrmrdHeader(
        subjectInformation=xsd.subjectInformationType(
            patientName=_text(config, "tPatientName"), patientID=_text(config, "PatientID")
        ),
        measurementInformation=xsd.measurementInformationType(
            measurementID=f"{_text(dicom, 'DeviceSerialNumber')}_{headers['measurement_uid'][-1]}",
            patientPosition=positions.get(dicom.get("tPatientPosition"), xsd.patientPositionType.HFS),
            protocolName=_text(yaps, "tProtocolName"),
            frameOfReferenceUID=_text(config, "FrameOfReference"),
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="SIEMENS",
            systemModel=_text(dicom, "ManufacturersModelName"),
            systemFieldStrength_T=dicom.get("flMagneticFieldStrength") or None,
            relativeReceiverNoiseBandwidth=0.793,
            receiverChannels=int(imaging["active_channels"].max()),
            institutionName=_text(dicom, "InstitutionName"),
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=int(yaps["sTXSPEC"]["asNucleusInfo"][0].get("lFrequency", 0))
        ),
        encoding=[_encoding(protocol, imaging, centres)],
        sequenceParameters=xsd.sequenceParametersType(
            TR=[us / 1e3 for us in yaps.get("alTR", [])[:1]],
            TE=[(us or 0) / 1e3 for us in yaps.get("alTE", [])[: int(imaging["idx"]["contrast"].max()) + 1]],
            flipAngle_deg=yaps.get("adFlipAngleDegree", [])[:1],
        ),
    )
    return write_header(header)


def _text(section: Any, key: str) -> str | None:
    value = section.get(key)
    return None if value in (None, "") else f"{value:.0f}" if isinstance(value, float) else str(value)


def _encoding(protocol: Any, imaging: Array, centres: tuple[int, int]) -> Any:
    xsd, yaps, meas, config = ismrmrd.xsd, protocol["MeasYaps"], protocol.get("Meas", {}), protocol.get("Config", {})
    kspace, slab, parallel = yaps["sKSpace"], yaps["sSliceArray"]["asSlice"][0], yaps.get("sPat", {})
    volume, base = kspace.get("ucDimension") == _VOLUME, int(kspace["lBaseResolution"])
    oversampling = protocol.get("Dicom", {}).get("flReadoutOSFactor") or 2
    fov_mm = np.array([slab["dReadoutFOV"], slab["dPhaseFOV"], slab["dThickness"]])
    extras = [
        oversampling,
        1 + kspace.get("dPhaseOversamplingForDialog", 0),
        1 + volume * kspace.get("dSliceOversamplingForDialog", 0),
    ]
    encoded = (base * oversampling, kspace["lPhaseEncodingLines"], kspace["lPartitions"] if volume else 1)
    recon = (
        config.get("NImageCols") or base,
        config.get("NImageLins") or base * fov_mm[1] / fov_mm[0],
        kspace["lImagesPerSlab"] if volume else 1,
    )
    counters = {"kspace_encode_step_2": centres[0], "kspace_encode_step_1": centres[1]} | dict.fromkeys(
        (*IMAGE_COUNTERS, "segment"), 0
    )
    limits = {
        name.replace("encode", "encoding"): xsd.limitType(
            minimum=0, maximum=int(imaging["idx"][name].max()), center=centre
        )
        for name, centre in counters.items()
    }
    ramps = [
        xsd.userParameterLongType(name=ours, value=int((meas.get(theirs) or [0])[0]))
        for ours, theirs in _REGRIDDING.items()
    ]
    ramped = (meas.get("alRegridMode") or [1])[0] > 1
    is_epi = ramped or yaps.get("sFastImaging", {}).get("lEPIFactor", 1) > 1
    factors = (int(parallel.get("lAccelFactPE", 1)), int(parallel.get("lAccelFact3D", 1)))
    acceleration = xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(
            kspace_encoding_step_1=factors[0], kspace_encoding_step_2=factors[1]
        ),
        calibrationMode=xsd.calibrationModeType(_CALIBRATIONS.get(parallel.get("ucRefScanMode"), "other")),
    )
    return xsd.encodingType(
        encodedSpace=_space(encoded, fov_mm * extras),
        reconSpace=_space(recon, fov_mm),
        encodingLimits=xsd.encodingLimitsType(**limits),
        trajectory=xsd.trajectoryType("epi" if is_epi else _TRAJECTORIES.get(kspace.get("ucTrajectory", 1), "other")),
        trajectoryDescription=xsd.trajectoryDescriptionType(identifier="ConventionalEPI", userParameterLong=ramps)
        if ramped
        else None,
        parallelImaging=acceleration if max(factors) > 1 else None,
    )


def _space(matrix: tuple[float, ...], fov_mm: Array) -> Any:
    return ismrmrd.xsd.encodingSpaceType(
        matrixSize=ismrmrd.xsd.matrixSizeType(**dict(zip("xyz", map(round, matrix), strict=True))),
        fieldOfView_mm=ismrmrd.xsd.fieldOfViewMm(**dict(zip("xyz", fov_mm.tolist(), strict=True))),
    )
