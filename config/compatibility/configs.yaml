# Gadgetron's stock configs: the gadgets that bear on the images, without the ending "Gadget", and the properties that
# differ from their defaults. One that is `like` another has its gadgets, less those it is `without`; its own `gadgets`
# change their properties, or come after them.

default.xml:
  gadgets:
    AcquisitionAccumulateTrigger: {trigger_dimension: repetition, sorting_dimension: slice}
    SimpleRecon: {}
    Extract: {}
default_short.xml: {like: default.xml, gadgets: {AutoScale: {}, FloatToUShort: {}}}
default_optimized.xml: {like: default.xml, gadgets: {NoiseAdjust: {}, PCACoil: {}, CoilReduction: {coils_out: 16}}}
default_measurement_dependencies.xml: {gadgets: {NoiseAdjust: {}}}

Generic_Cartesian_FFT.xml:
  gadgets:
    NoiseAdjust: {}
    BucketToBuffer: {N_dimension: contrast, S_dimension: average}
    GenericReconCartesianReferencePrep: {average_all_ref_S: true}
    GenericReconEigenChannel: {upstream_coil_compression_thres: 0.002}
    GenericReconCartesianFFT: {}
    GenericReconPartialFourierHandlingFilter: {}
    GenericReconKSpaceFiltering: {}
    GenericReconFieldOfViewAdjustment: {}
    GenericReconImageArrayScaling: {scalingFactor: 1}
    FloatToUShort: &wide {max_intensity: 32767, intensity_offset: 0}
Generic_Cartesian_Grappa_Complex.xml:
  gadgets:
    NoiseAdjust: {}
    BucketToBuffer: {N_dimension: contrast, S_dimension: average}
    GenericReconCartesianReferencePrep: {average_all_ref_S: true}
    GenericReconEigenChannel: {upstream_coil_compression_thres: 0.002}
    GenericReconCartesianGrappa: {downstream_coil_compression_thres: 0.01}
    GenericReconPartialFourierHandlingFilter: {}
    GenericReconKSpaceFiltering: {}
    GenericReconFieldOfViewAdjustment: {}
    GenericReconImageArrayScaling: {scalingFactor: 10}
Generic_Cartesian_Grappa.xml: {like: Generic_Cartesian_Grappa_Complex.xml, gadgets: {FloatToUShort: *wide}}
Generic_Cartesian_Grappa_SNR.xml:
  like: Generic_Cartesian_Grappa_Complex.xml
  without: [GenericReconEigenChannel]
  gadgets:
    BucketToBuffer: {N_dimension: repetition, S_dimension: set}
    GenericReconCartesianGrappa: {downstream_coil_compression_thres: 0.002, send_out_gfactor: true, send_out_snr_map: true}
    GenericReconNoiseStdMapComputing: {}
    FloatToUShort: *wide
Generic_Cartesian_Grappa_T2W.xml:
  like: Generic_Cartesian_Grappa_Complex.xml
  gadgets:
    AcquisitionAccumulateTrigger: {trigger_dimension: repetition}
    BucketToBuffer: {N_dimension: repetition, S_dimension: set}
    GenericReconCartesianReferencePrep: {average_all_ref_S: false, prepare_ref_always: false}
    GenericReconEigenChannel: {upstream_coil_compression_thres: -1}
    GenericReconCartesianGrappa: {downstream_coil_compression_thres: 0.002, send_out_gfactor: true}
    FloatToUShort: {}
Generic_Cartesian_Grappa_RealTimeCine.xml:
  like: Generic_Cartesian_Grappa_T2W.xml
  without: [GenericReconPartialFourierHandlingFilter]
  gadgets:
    AcquisitionAccumulateTrigger: {trigger_dimension: slice}
    BucketToBuffer: {N_dimension: phase}
    GenericReconCartesianReferencePrep: {prepare_ref_always: true}
    GenericReconPartialFourierHandlingPOCS: {}

epi.xml:
  gadgets:
    NoiseAdjust: {}
    EPIReconX: {}
    EPICorr: {}
    AcquisitionAccumulateTrigger: {trigger_dimension: repetition, sorting_dimension: slice}
    FFT: {}
    Combine: {}
    Extract: {}
    AutoScale: {}
    FloatToUShort: {}
Generic_Cartesian_Grappa_EPI.xml:
  like: Generic_Cartesian_Grappa_T2W.xml
  gadgets:
    EPIReconX: {}
    EPICorr: {}
    BucketToBuffer: {S_dimension: average}
    GenericReconCartesianReferencePrep: {average_all_ref_S: true}
    GenericReconCartesianGrappa: {send_out_gfactor: false}
    GenericReconImageArrayScaling: {use_constant_scalingFactor: false}
Generic_Cartesian_Grappa_EPI_AVE.xml:
  like: Generic_Cartesian_Grappa_EPI.xml
  gadgets:
    AcquisitionAccumulateTrigger: {trigger_dimension: average}
    BucketToBuffer: {N_dimension: average, S_dimension: repetition}

Generic_Spiral.xml:
  gadgets:
    NoiseAdjust: {}
    PCACoil: {}
    CoilReduction: {coils_out: 16}
    GriddingRecon: {}
    GenericReconImageArrayScaling: {scalingFactor: 10}
Generic_Spiral_Flag.xml: {like: Generic_Spiral.xml}
Generic_CPU_Gridding_Recon.xml: {like: Generic_Spiral.xml, gadgets: {CoilReduction: {coils_out: 8}, FloatToUShort: *wide}}
Generic_Spiral_SNR.xml:
  like: Generic_Spiral.xml
  without: [PCACoil, CoilReduction]
  gadgets: {GriddingRecon: {iterate: true, replicas: 256}, FloatToUShort: *wide}
