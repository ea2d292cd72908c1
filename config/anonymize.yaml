# What `mrdnode convert --anonymize` keeps. All else goes, unless --keep names it.
# In a name, * stands for any characters and letter case does not count.

# Elements of the header that hold a number, or one of the schema's own words.
elements:
  - version
  - measurementInformation.patientPosition
  - measurementInformation.relativeTablePosition.*
  - acquisitionSystemInformation.systemFieldStrength_T
  - acquisitionSystemInformation.relativeReceiverNoiseBandwidth
  - acquisitionSystemInformation.receiverChannels
  - acquisitionSystemInformation.coilLabel.coilNumber
  - experimentalConditions.*
  - encoding.*
  - sequenceParameters.*
  - waveformInformation.waveformType

# User parameters, wherever they stand, and meta attributes of images, as long as they hold only numbers.
numbers:
  # Echo-planar readouts
  - acqDelayTime
  - dwellTime
  - dwellTime_us
  - echoSpacing
  - etl
  - flatTopTime
  - numberOfNavigators
  - numSamples
  - rampDownTime
  - rampUpTime
  # Spirals
  - fov_coefficients
  - FOVCoeff_*
  - interleaves
  - krmax_per_cm
  - MaxGradient_G_per_cm
  - MaxSlewRate_G_per_cm_per_s
  - SamplingTime_ns
  # Other facts of a sequence
  - BitsStored
  - EmbeddedRefLinesE*
  - MaxwellCoefficient_*
  - PlaceUnknown
  - RetroGatedImages
  - RetroGatedSegmentSize
  - VENC*
  # Images
  - Angle_deg
  - EchoTime
  - Frequency_Hz
  - GADGETRON_ImageNumber
  - GADGETRON_ScaleRatio
  - GADGETRON_WindowCenter
  - GADGETRON_WindowWidth
  - ImageColumnDir
  - ImageRowDir
  - ImageSliceDir
  - InversionTime
  - Keep_image_geometry
  - RescaleIntercept
  - RescaleSlope
  - ResidualOverNoise
  - Snapshot_ms
  - Unexplained
  - WindowCenter
  - WindowWidth
  # Spectra
  - CarrierPpm
  - ChemicalShift_ppm
  - FirstPpm
  - FirstTime_s
  - LarmorMHz
  - Level
  - LevelOverWater
  - LineWidth_Hz
  - PpmStep
  - SNR
  - Uncertainty

# Places in `user_int` of a readout or an image. Gadgetron's T1 mapping reads the saturation time there.
user_int: [7]

# Anyone can type anything into a text. So of these, only the part that a regular expression finds is kept.
texts:
  acquisitionSystemInformation.systemVendor:
    - (?i)siemens
    - (?i)\b(philips|bruker|canon|toshiba|hitachi|fujifilm|united imaging|general electric)\b
    - ^GE\b|(?i:\bGE (medical systems|healthcare))
    - ^(mrdnode|JEMRIS|KomaMRI\.jl)$
  encoding.trajectoryDescription.identifier: ['^(ConventionalEPI|HargreavesVDS2000|cycles_per_pixel)$']
  sequenceParameters.sequence_type:
    - (?i)chemical.?shift(imaging)?|\b(csi|mrsi)\b
    - ^(Flash|SSFP|TrueFISP|EPI|TurboSpinEcho|FID|SingleVoxelSpectroscopy|Pulseq|Unknown)$
  "*nucleus": ['\d{1,3}[-_ ]?[A-Za-z]{1,2}\b|\b[A-Za-z]{1,2}[-_ ]?\d{1,3}\b']
  "*DataRole": ['^(Image|Gfactor|SNR_MAP|STD_MAP|Quantitative|Spectroscopy)$']
  ImageType: ['^(ORIGINAL|DERIVED|PRIMARY|SECONDARY|OTHER|M|P|R|I|ND|NORM|DIS2D|DIS3D|MIP)$']
  Unit: ['^(ms|s|Hz|frames|um2/s|cm/s)$']
  Parameter: ['^(t1|t2|adc|velocity)$']
  Metabolite: &metabolites
    - ^((NAA|Cr|Cho|Water|Fat|PCr|Pi|PME|PDE|(alpha|beta|gamma)-ATP|Pyruvate|Lactate|Hydrate|Alanine|Bicarbonate)/?){1,2}$
  Ratio: *metabolites
