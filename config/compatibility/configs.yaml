# Gadgetron's stock configs: the gadgets that bear on the images, without the ending "Gadget", and the properties that
# differ from their defaults. One that is `like` another has its gadgets, less those it is `without`; its own `gadgets`
# change their properties, or come after them. The `streams` of a merge or a distributor are written like configs.

default.xml:
  gadgets:
    AcquisitionAccumulateTrigger: {trigger_dimension: repetition, sorting_dimension: slice}
    SimpleRecon: {}
    Extract: {}
default_short.xml: {like: default.xml, gadgets: {AutoScale: {}, FloatToUShort: {}}}
default_optimized.xml: {like: default.xml, gadgets: {NoiseAdjust: {}, PCACoil: {}, CoilReduction: {coils_out: 16}}}
default_measurement_dependencies.xml: {gadgets: {NoiseAdjust: {}}}
default_measurement_dependencies_ismrmrd_storage.xml:
  gadgets: {IsmrmrdDump: {file_prefix: ISMRMRD_Noise_dependency}, NoiseAdjust: {}}
ismrmrd_dump.xml: {gadgets: {IsmrmrdDump: {}}}
NoiseSummary.xml: {gadgets: {NoiseSummary: {}}}
gtquery.xml: {gadgets: {DependencyQuery: {}}}
isalive.xml: {gadgets: {}}

dicom.xml:
  like: default.xml
  without: [SimpleRecon, Extract]
  gadgets: {FFT: {}, Combine: {}, Extract: {}, AutoScale: {}, DicomFinish: {}}
external_equivalent_example.xml:
  gadgets: {NoiseAdjust: {}, AcquisitionAccumulateTrigger: {trigger_dimension: repetition}, SimpleRecon: {}, Extract: {}}
parallel_bypass_example.xml:
  like: default.xml
  gadgets:
    NoiseAdjust: {}
    ImageFanout: {}
    ImageLayerer: {streams: {unchanged: {}, inverted: {gadgets: {ImageInverter: {}}}}}

distributed_default.xml:
  gadgets:
    AcquisitionDistributor: {parallel_dimension: repetition, streams: {shared: {like: default.xml, without: [Extract]}}}
    Extract: {}
    ImageSort: &by_repetition {sorting_dimension: repetition}
    ImageIndex: {}
distributed_generic_default.xml:
  like: default.xml
  without: [SimpleRecon, Extract]
  gadgets:
    BufferDistributor: {streams: {shared: {gadgets: {SimpleRecon: {}}}}}
    Extract: {}
    ImageSort: *by_repetition
    ImageIndex: {}
distributed_image_default.xml:
  like: default.xml
  without: [Extract]
  gadgets: {BufferDistributor: {streams: {shared: {like: stream_complex_to_float.xml}}}, ImageSort: *by_repetition}

grappa_unoptimized_float.xml:
  gadgets:
    CoilReduction: {coils_out: 8}
    AcquisitionFanout: {}
    Unmixing: {streams: {images: {gadgets: {ImageAccumulator: {}}}, weights: {gadgets: {cpuWeightsCalculator: {}}}}}
    Extract: {}
grappa_unoptimized.xml: {like: grappa_unoptimized_float.xml, gadgets: &short {AutoScale: {}, FloatToUShort: {}}}
grappa_float_cpu.xml: {like: grappa_unoptimized_float.xml, gadgets: {NoiseAdjust: {}, PCACoil: {}}}
grappa_cpu.xml: {like: grappa_float_cpu.xml, gadgets: *short}
grappa_float.xml: {like: grappa_float_cpu.xml}
grappa.xml: {like: grappa_cpu.xml}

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
Generic_Cartesian_Grappa_SNR_CoilQA.xml:
  like: Generic_Cartesian_Grappa_Complex.xml
  without: [GenericReconImageArrayScaling]
  gadgets:
    BucketToBuffer: {N_dimension: repetition, S_dimension: set}
    GenericReconCartesianGrappa: {send_out_gfactor: true, send_out_snr_map: true}
    GenericReconNoiseStdMapComputing: {}
    GenericReconImageArrayScaling: {scalingFactor: 10}
    NoiseCovariancePlotting: {title: Gadgetron, series_num: 1000}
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
Generic_Cartesian_Grappa_ImageArray.xml: {like: Generic_Cartesian_Grappa_Complex.xml, without: [GenericReconImageArrayScaling]}
CMR_RTCine_Recon.xml:
  like: Generic_Cartesian_Grappa_RealTimeCine.xml
  without: [FloatToUShort]
  gadgets: {GenericReconCartesianGrappa: {send_out_gfactor: false}}
Generic_Cartesian_Grappa_RealTimeCine_Cloud.xml:
  gadgets:
    IsmrmrdAcquisitionDistribute:
      parallel_dimension: slice
      streams: {shared: {like: Generic_Cartesian_Grappa_RealTimeCine.xml, without: [FloatToUShort]}}
    FloatToUShort: {}
Generic_Cartesian_Grappa_Cine_Denoise.xml:
  like: Generic_Cartesian_Grappa_RealTimeCine.xml
  without: [GenericReconImageArrayScaling, FloatToUShort]
  gadgets: {Denoise: {image_std: 10, search_radius: 5}, ComplexToFloat: {}}
Generic_Cartesian_Grappa_FatWater.xml:
  like: Generic_Cartesian_Grappa_T2W.xml
  without: [FloatToUShort]
  gadgets:
    AcquisitionAccumulateTrigger: {trigger_dimension: slice, sorting_dimension: contrast}
    BucketToBuffer: {S_dimension: contrast}
    GenericReconCartesianReferencePrep: {average_all_ref_N: false}
    GenericReconCartesianGrappa: {downstream_coil_compression: false}
    FatWater: {save_field_map: true, save_r2star_map: true}
    Extract: {}
CMR_2DT_T1Mapping_SASHA.xml:
  like: Generic_Cartesian_Grappa_RealTimeCine.xml
  without: [FloatToUShort]
  gadgets:
    BucketToBuffer: {N_dimension: set, S_dimension: contrast}
    GenericReconCartesianReferencePrep: {average_all_ref_S: true}
    GenericReconCartesianGrappa: {downstream_coil_compression_thres: 0.01}
    GenericReconKSpaceFiltering: {filterRO_sigma: 1.5, filterE1_sigma: 1.5, filterE2_sigma: 1.5}
    CmrParametricT1SRMapping:
      {scaling_factor_map: 1, window_center_map: 1300, window_width_map: 1300, window_center_sd_map: 2, window_width_sd_map: 4,
       color_lut_map: GadgetronT1_SR_1_5T.pal, color_lut_map_3T: GadgetronT1_SR_3T.pal, color_lut_sd_map: GadgetronT1_SD.pal}
    FloatToUShort: *wide

Generic_Cartesian_Spirit.xml:
  gadgets:
    NoiseAdjust: {}
    BucketToBuffer: {N_dimension: contrast, S_dimension: average}
    GenericReconCartesianReferencePrep: {average_all_ref_S: true}
    GenericReconEigenChannel: {upstream_coil_compression_thres: 0.001}
    GenericReconCartesianSpirit: {}
    GenericReconPartialFourierHandlingFilter: {}
    GenericReconKSpaceFiltering: {}
    GenericReconFieldOfViewAdjustment: {}
    GenericReconImageArrayScaling: {scalingFactor: 10}
    FloatToUShort: *wide
Generic_Cartesian_Spirit_SASHA.xml:
  like: Generic_Cartesian_Spirit.xml
  gadgets:
    AcquisitionAccumulateTrigger: {trigger_dimension: slice}
    BucketToBuffer: {N_dimension: set, S_dimension: repetition}
Generic_Cartesian_Spirit_RealTimeCine.xml:
  like: Generic_Cartesian_Spirit_SASHA.xml
  without: [GenericReconPartialFourierHandlingFilter]
  gadgets: {BucketToBuffer: {N_dimension: phase, S_dimension: set}, GenericReconPartialFourierHandlingPOCS: {}}
Generic_Cartesian_NonLinear_Spirit_RealTimeCine.xml:
  like: Generic_Cartesian_Spirit_RealTimeCine.xml
  without: [GenericReconCartesianSpirit, GenericReconImageArrayScaling, FloatToUShort]
  gadgets:
    GenericReconCartesianNonLinearSpirit2DT: {}
    GenericReconImageArrayScaling: {scalingFactor: 10}
    PhysioInterpolation: &from_trigger {first_beat_on_trigger: true}
    FloatToUShort: *wide
Generic_Cartesian_NonLinear_Spirit_RealTimeCine_Cloud.xml:
  gadgets:
    IsmrmrdAcquisitionDistribute:
      parallel_dimension: slice
      streams:
        shared: {like: Generic_Cartesian_NonLinear_Spirit_RealTimeCine.xml, without: [PhysioInterpolation, FloatToUShort]}
    PhysioInterpolation: *from_trigger
    FloatToUShort: *wide
Generic_Cartesian_RandomSampling_NonLinear_Spirit_RealTimeCine.xml: {like: Generic_Cartesian_NonLinear_Spirit_RealTimeCine.xml}
Generic_Cartesian_RandomSampling_NonLinear_Spirit_RealTimeCine_Cloud.xml:
  like: Generic_Cartesian_NonLinear_Spirit_RealTimeCine_Cloud.xml

stream_complex_to_float.xml: {gadgets: {ComplexToFloat: {}}}
stream_float_to_short.xml: {gadgets: {FloatToUShort: *wide}}
stream_image_array_scaling.xml: {gadgets: {GenericReconImageArrayScaling: {scalingFactor: 10}}}
stream_image_array_split.xml: {gadgets: {ImageArraySplit: {}}}
stream_image_array.xml: {gadgets: {ComplexToFloat: {}, FloatToUShort: {}}}
Generic_Cartesian_Image_Chain_FFT.xml: {gadgets: {ImageFFT: {}, ComplexToFloat: {}, FloatToUShort: *wide}}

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
    ComplexToFloat: {}
Generic_Spiral_Flag.xml:
  like: Generic_Spiral.xml
  without: [GriddingRecon, GenericReconImageArrayScaling, ComplexToFloat]
  gadgets: {CPUGriddingRecon: {}, GenericReconImageArrayScaling: {scalingFactor: 10}, ComplexToFloat: {}}
Generic_CPU_Gridding_Recon.xml: {like: Generic_Spiral_Flag.xml, gadgets: {CoilReduction: {coils_out: 8}, FloatToUShort: *wide}}
Generic_Spiral_SNR.xml:
  like: Generic_Spiral.xml
  without: [PCACoil, CoilReduction]
  gadgets: {GriddingRecon: {iterate: true, iteration_max: 10, iteration_tol: 1e-3, replicas: 256}, FloatToUShort: *wide}
