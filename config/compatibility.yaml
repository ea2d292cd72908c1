# What stands in for Gadgetron's gadgets, and for the configs that Gadgetron and FIRE know by name.

# `steps` take the gadget's place, and `set` changes the chain. A property goes to a key of the last of those steps, or
# to STEP.KEY of the chain. Other properties change nothing.
gadgets:
  NoiseAdjustGadget: {set: {prewhiten.enabled: true}}
  CoilReductionGadget: {properties: {coils_out: compress_coils.coils}}
  SimpleReconGadget:
    steps: [include: cartesian]
    set: {partial_fourier.iterations: 0}
  GenericReconCartesianFFTGadget:
    steps: [include: cartesian, gadgetron_series]
    set: {combine_coils.method: walsh, combine_coils.complex: true}
    properties: {image_series: offset}
  GenericReconCartesianGrappaGadget:
    steps: [include: grappa, gadgetron_series]
    set: {grappa.noise_units: true, combine_coils.method: walsh, combine_coils.complex: true}
    properties: {image_series: offset, send_out_gfactor: g_factor, send_out_snr_map: snr}
  GriddingReconGadget: &gridding {steps: [include: gridding, gadgetron_series]}
  CPUGriddingReconGadget: *gridding
  GenericReconImageArrayScalingGadget:
    steps: [scale: {factor: 10, by_role: {GFactorMap: 100, SNRMap: 10}}]
    properties: {scalingFactor: factor}
  ExtractGadget:
    steps: [extract]
    properties: {extract_magnitude: magnitude, extract_real: real, extract_imag: imaginary, extract_phase: phase}
  ComplexToFloatGadget: {steps: [extract]}
  AutoScaleGadget:
    steps: [autoscale: {percentile: 99, to: 2048}]
    properties: {max_value: to}
  FloatToUShortGadget:
    steps: [to_integers: {type: uint16, least: 0, most: 4095, offset: 2048}]
    properties: &range {min_intensity: least, max_intensity: most, intensity_offset: offset}
  FloatToShortGadget:
    steps: [to_integers: {type: int16, least: -32768, most: 32767, offset: 0}]
    properties: *range

# Our chains do the work of these in any case.
built_in:
  - AcquisitionAccumulateTriggerGadget
  - AsymmetricEchoAdjustROGadget
  - AugmentImageMetadataGadget
  - BucketToBufferGadget
  - FlagTriggerGadget
  - GenericReconCartesianReferencePrepGadget
  - GenericReconEigenChannelGadget
  - GenericReconFieldOfViewAdjustmentGadget
  - GenericReconKSpaceFilteringGadget
  - GenericReconNoiseStdMapComputingGadget
  - GenericReconPartialFourierHandlingFilterGadget
  - GenericReconPartialFourierHandlingPOCSGadget
  - ImageArraySplitGadget
  - ImageFinishGadget
  - PCACoilGadget
  - RemoveROOversamplingGadget
  - SpiralToGenericGadget

gadgetron:
  default.xml: {SimpleReconGadget: {}}
  default_short.xml: {SimpleReconGadget: {}, AutoScaleGadget: {}, FloatToUShortGadget: {}}
  default_optimized.xml: {NoiseAdjustGadget: {}, CoilReductionGadget: {coils_out: 16}, SimpleReconGadget: {}}
  default_measurement_dependencies.xml: {NoiseAdjustGadget: {}}
  Generic_Cartesian_FFT.xml:
    NoiseAdjustGadget: {}
    GenericReconCartesianFFTGadget: {}
    FloatToUShortGadget: &wide {max_intensity: 32767, intensity_offset: 0}
  Generic_Cartesian_Grappa.xml:
    NoiseAdjustGadget: {}
    GenericReconCartesianGrappaGadget: {}
    GenericReconImageArrayScalingGadget: {}
    FloatToUShortGadget: *wide
  Generic_Cartesian_Grappa_SNR.xml:
    NoiseAdjustGadget: {}
    GenericReconCartesianGrappaGadget: {send_out_gfactor: true, send_out_snr_map: true}
    GenericReconImageArrayScalingGadget: {}
    FloatToUShortGadget: *wide
  Generic_Cartesian_Grappa_T2W.xml: &with_g_factor
    NoiseAdjustGadget: {}
    GenericReconCartesianGrappaGadget: {send_out_gfactor: true}
    GenericReconImageArrayScalingGadget: {}
    FloatToUShortGadget: {}
  Generic_Cartesian_Grappa_RealTimeCine.xml: *with_g_factor
  Generic_Cartesian_Grappa_Complex.xml:
    NoiseAdjustGadget: {}
    GenericReconCartesianGrappaGadget: {}
    GenericReconImageArrayScalingGadget: {}
  Generic_CPU_Gridding_Recon.xml:
    NoiseAdjustGadget: {}
    CoilReductionGadget: {coils_out: 8}
    GriddingReconGadget: {}
    GenericReconImageArrayScalingGadget: {}
    FloatToUShortGadget: *wide
  Generic_Spiral.xml: &spiral
    NoiseAdjustGadget: {}
    CoilReductionGadget: {coils_out: 16}
    GriddingReconGadget: {}
    GenericReconImageArrayScalingGadget: {}
  Generic_Spiral_Flag.xml: *spiral
  Generic_Spiral_SNR.xml:
    NoiseAdjustGadget: {}
    GriddingReconGadget: {}
    GenericReconImageArrayScalingGadget: {}
    FloatToUShortGadget: *wide

fire:
  simplefft:
    steps: [include: cartesian, autoscale, to_integers]
    set: {prewhiten.enabled: false, route.spatial_sign: ignore, correct_epi.drift: false}
  invertcontrast:
    steps: [include: cartesian, given_images, autoscale, invert, to_integers]
    set: {prewhiten.enabled: false}
