# What stands in for each of Gadgetron's gadgets.
#
#   steps       take the gadget's place
#   before      the step that they come before, if the chain has it so far; `then` are steps that still come last
#   join        of a merge: our gadget, with the keys of its streams. Without one, the streams' gadgets run in a row
#   shares_out  of a distributor: its stream's steps run for each value of a counter, once frames have been gathered
#   alone       what a config that has no steps is for: `no images`, or passing on the `given images`
#   set         changes other steps of the chain, if it has them
#   properties  for a key of the last of `steps`, or for STEP.KEY: the property that it takes, or those for x, y and z
#   defaults    Gadgetron's values of properties that a config leaves out, where ours differ or a list needs them
#   handled     properties that properties.py works out together, or that cannot change our images
#   only        the values of a property that we honour
#
# Any other property or value gets a warning.

# For every config.
set:
  route.spatial_sign: ignore
  route.stale_stamps: keep
  prewhiten.enabled: false
  prewhiten.method: cholesky
  prewhiten.assumed_bandwidth: 0.793
  correct_epi.drift: false
  remove_oversampling.zero_padding: true
  frames.averages: apart

# These change only Gadgetron's log, or where it keeps its own files.
inert: [verbose, verboseMode, perform_timing, debug_folder, pass_on_undesired_data, using_cloudbus, threads]

gadgets:
  # The node does these itself.
  IsmrmrdDumpGadget: {alone: no images, only: {save_xml_header_only: [false], pass_waveform_downstream: [true]}}
  NoiseSummaryGadget: {alone: no images, handled: [noise_file]}
  DependencyQueryGadget:
    alone: no images
    handled: [noise_dependency_attrib_name, noise_dependency_prefix, time_limit_in_storage, clean_storage_while_query]

  NoiseAdjustGadget:
    alone: no images
    properties: {prewhiten.enabled: perform_noise_adjust}
    defaults: {perform_noise_adjust: true}
    only:
      noise_dependency_prefix: [GadgetronNoiseCovarianceMatrix]
      pass_nonconformant_data: [true]
      noise_dwell_time_us_preset: [0]
  PCACoilGadget: {only: {present_uncombined_channels: [0]}}
  CoilReductionGadget: {properties: {compress_coils.coils: coils_out}, defaults: {coils_out: 128}}
  AsymmetricEchoAdjustROGadget: {}
  RemoveROOversamplingGadget: {}
  SpiralToGenericGadget: {}

  EPIReconXGadget: {set: {correct_epi.stretch: true}}
  EPICorrGadget:
    defaults: {B0CorrectionMode: mean, OEPhaseCorrectionMode: polynomial}
    only:
      B0CorrectionMode: [mean, none]
      OEPhaseCorrectionMode: [linear, polynomial]
      referenceNavigatorNumber: [1]
      navigatorParameterFilterLength: [0]
      navigatorParameterFilterExcludeVols: [0]
  FFTXGadget: {}
  OneEncodingGadget: {}

  AcquisitionAccumulateTriggerGadget:
    only:
      trigger_dimension: &counters [none, average, slice, contrast, phase, repetition, set]
      sorting_dimension: *counters
  FlagTriggerGadget:
    only:
      trigger_flags: [last_in_slice, last_in_repetition, last_in_measurement, last_in_slice || last_in_repetition]
  BucketToBufferGadget:
    handled: [split_slices]
    only: {N_dimension: *counters, S_dimension: *counters, ignore_segment: [true]}

  SimpleReconGadget:
    steps: [include: prepare, asymmetric_echo, frames, sort_frames, compress_coils, fill_kspace, fft: {resize: none}, combine_coils]
  FFTGadget:
    steps: [include: prepare, asymmetric_echo, frames, sort_frames, compress_coils, fill_kspace, fft: {resize: none}]
  CombineGadget: {steps: [combine_coils]}

  # Real-time GRAPPA. One step of ours makes the weights and applies them, so its two streams need no branches.
  SliceAccumulator: {}
  AcquisitionFanout: {}
  ImageAccumulator: {}
  cpuWeightsCalculator: &weights
    properties:
      unmix.map_width_px: coil_map_estimation_ks
      unmix.lines: block_size_lines
      unmix.samples: block_size_samples
      unmix.ridge: convolution_kernel_threshold
    defaults: {coil_map_estimation_ks: 5}
    only: {coil_map_estimation_power: [3]}
  gpuWeightsCalculator: *weights
  Unmixing:
    steps:
      - include: prepare-cartesian
      - frames
      - compress_coils
      - reference_lines: {pool: []}
      - rolling_reference
      - fill_kspace
      - unmix: {pca: false, target_energy: 0, unit_noise: false}
      - fft
    only: {image_series: [0], unmixing_scale: [1]}

  ImageFanout: {}
  ImageLayerer: {join: {stack_channels: [unchanged, inverted]}}
  AcquisitionDistributor: &distributor
    shares_out: true
    defaults: {parallel_dimension: slice}
    only: {parallel_dimension: [slice, phase, repetition]}
    handled: [use_this_node_for_compute]  # The operator's scheduler decides.
  IsmrmrdAcquisitionDistributeGadget: *distributor
  BufferDistributor: {shares_out: true}

  GenericReconCartesianReferencePrepGadget:
    handled: [average_all_ref_N, average_all_ref_S, prepare_ref_always]
    only: {N_for_ref: [-1], S_for_ref: [-1], ref_fill_into_data_embedded: [false]}
  GenericReconEigenChannelGadget:
    set: {grappa.pca: true}
    properties:
      grappa.source_energy: upstream_coil_compression_thres
      grappa.update_pca: update_eigen_channel_coefficients
      grappa.source_coils: upstream_coil_compression_num_modesKept
    defaults: {upstream_coil_compression_thres: -1}
    handled: [upstream_coil_compression]
    only: {average_all_ref_N: [true], average_all_ref_S: [true]}
  GenericReconCartesianFFTGadget:
    steps: &generic
      - include: prepare-cartesian
      - frames
      - compress_coils
      - reference_lines
      - fill_kspace
      - unmix: {as: grappa, pca: false, source_energy: 0}
      - partial_fourier: {iterations: 0}
      - filter_kspace: {shape: [none, none, none]}
      - gadgetron_meta
      - fft: {resize: none}
      - noise_deviation: {enabled: false}
      - gadgetron_series: {g_factor: true, snr: true}
    set: {grappa.unfold: false, grappa.target_energy: 0}
    properties:
      offset: image_series
      grappa.map_width_px: coil_map_kernel_size_readout
      grappa.map_depth_px: coil_map_kernel_size_phase
    only: &inati {coil_map_algorithm: [Inati], coil_map_num_iter: [10], coil_map_thres_iter: [1e-4]}
  GenericReconCartesianGrappaGadget:
    steps: *generic
    properties:
      offset: image_series
      grappa.map_width_px: coil_map_kernel_size_readout
      grappa.map_depth_px: coil_map_kernel_size_phase
      grappa.g_factor: send_out_gfactor
      grappa.snr: send_out_snr_map
      grappa.samples: grappa_kSize_RO
      grappa.lines: grappa_kSize_E1
      grappa.partitions: grappa_kSize_E2
      grappa.ridge: grappa_reg_lamda
      grappa.equations: grappa_calib_over_determine_ratio
      grappa.target_energy: downstream_coil_compression_thres
      grappa.target_coils: downstream_coil_compression_num_modesKept
    defaults: {downstream_coil_compression_thres: 0.002}
    handled: [downstream_coil_compression]
    only: *inati
  GenericReconCartesianSpiritGadget:
    steps: &spirit
      - include: prepare-cartesian
      - frames
      - compress_coils
      - reference_lines
      - fill_kspace
      - spirit: {like_gadgetron: true}
      - unmix: {as: grappa, unfold: false, pca: false, source_energy: 0, target_energy: 0}
      - partial_fourier: {iterations: 0}
      - filter_kspace: {shape: [none, none, none]}
      - gadgetron_meta
      - fft: {resize: none}
      - noise_deviation: {enabled: false}
      - gadgetron_series
    set: {spirit.sparsity: false}
    properties: &spirit_kernel
      offset: image_series
      grappa.map_width_px: coil_map_kernel_size_readout
      grappa.map_depth_px: coil_map_kernel_size_phase
      spirit.samples: spirit_kSize_RO
      spirit.lines: spirit_kSize_E1
    defaults: {spirit_kSize_RO: 7}
    handled: [spirit_print_iter]
    only:  # Our solver stops by itself, which is what 0 asks of Gadgetron's.
      {coil_map_algorithm: [Inati], coil_map_num_iter: [10], coil_map_thres_iter: [1e-4], spirit_kSize_E2: [5],
       spirit_reg_lamda: [0], spirit_iter_max: [0], spirit_iter_thres: [0], spirit_calib_over_determine_ratio: [45]}
  GenericReconCartesianNonLinearSpirit2DTGadget:
    steps: *spirit
    properties: *spirit_kernel
    handled: [spirit_print_iter]
    only:  # They tune its wavelets. Our total variation, weighted by the noise, stands in for what its stock configs set.
      {coil_map_algorithm: [Inati], spirit_parallel_imaging_lamda: [1], spirit_data_fidelity_lamda: [1],
       spirit_image_reg_lamda: [0, 0.0015, 0.0001], spirit_reg_name: [db1, db2], spirit_reg_level: [1],
       spirit_reg_keep_approx_coeff: [true], spirit_reg_keep_redundant_dimension_coeff: [false],
       spirit_reg_proximity_across_cha: [false], spirit_reg_use_coil_sen_map: [false], spirit_reg_RO_weighting_ratio: [1],
       spirit_reg_E1_weighting_ratio: [1], spirit_reg_N_weighting_ratio: [0, 10], spirit_reg_estimate_noise_floor: [true, false],
       spirit_reg_minimal_num_images_for_noise_floor: [16], spirit_nl_iter_max: [0], spirit_nl_iter_thres: [0]}
  GenericReconPartialFourierHandlingFilterGadget:
    set: {partial_fourier.method: taper, partial_fourier.iterations: 1}
    properties:
      partial_fourier.taper: [partial_fourier_filter_RO_width, partial_fourier_filter_E1_width, partial_fourier_filter_E2_width]
    defaults: {partial_fourier_filter_RO_width: 0.15, partial_fourier_filter_E1_width: 0.15, partial_fourier_filter_E2_width: 0.15}
    only: {skip_processing_meta_field: &skip [Skip_processing_after_recon], partial_fourier_filter_densityComp: [false]}
  GenericReconPartialFourierHandlingPOCSGadget:
    set: {partial_fourier.method: magnitude-pocs}
    properties:
      partial_fourier.iterations: partial_fourier_POCS_iters
      partial_fourier.tolerance: partial_fourier_POCS_thres
      partial_fourier.blend: [partial_fourier_POCS_transitBand, partial_fourier_POCS_transitBand, partial_fourier_POCS_transitBand_E2]
    defaults: {partial_fourier_POCS_iters: 6, partial_fourier_POCS_transitBand: 24, partial_fourier_POCS_transitBand_E2: 16}
    only: {skip_processing_meta_field: *skip}
  GenericReconKSpaceFilteringGadget:
    properties:
      filter_kspace.shape: [filterRO, filterE1, filterE2]
      filter_kspace.sigma: [filterRO_sigma, filterE1_sigma, filterE2_sigma]
      filter_kspace.width: [filterRO_width, filterE1_width, filterE2_width]
    defaults:
      {filterRO: Gaussian, filterE1: Gaussian, filterE2: Gaussian, filterRO_sigma: 1, filterE1_sigma: 1, filterE2_sigma: 1,
       filterRO_width: 0.15, filterE1_width: 0.15, filterE2_width: 0.15}
    only: {skip_processing_meta_field: *skip}
  GenericReconFieldOfViewAdjustmentGadget: {set: {fft.resize: gadgetron}}
  GenericReconNoiseStdMapComputingGadget:
    set: {noise_deviation.enabled: true}
    properties: {noise_deviation.skip: start_N_for_std_map}

  GriddingReconGadget: &gridding
    steps: [include: gridding, gadgetron_grid_meta, gadgetron_series: {snr: true}]
    set: {grid.scale: gadgetron-gpu, combine_coils.method: walsh}
    properties: {snr_offset: image_series, grid.tolerance: iteration_tol, grid.replicas: replicas, grid.snr_frame: snr_frame}
    defaults: {iterate: false, iteration_max: 5, snr_frame: 20, image_series: 1}
    handled: [iterate, iteration_max]
    only: {kernel_width: [5.5], gridding_oversampling_factor: [1.5]}
  CPUGriddingReconGadget: *gridding

  ImageAccumulatorGadget: {only: {accumulate_dimension: [contrast], combine_along: [S]}}
  FatWaterGadget:
    steps: [echo_images: {keep: true}, peaks: {table: water-fat}, separate]
    before: gadgetron_series
    set: {frames.averages: together, scale.spare: &dixon_maps [field map, r2*], extract.spare: *dixon_maps}
    properties: {field_map: save_field_map, r2_star_map: save_r2star_map}
    defaults: {save_field_map: false}
    only:  # They tune its graph cut. Our own fit stands in for that, as its stock config sets it.
      {number_of_frequency_offsets: [200], range_r2star: ["[5,144]"], number_of_r2stars: [5], number_of_r2stars_fine: [144],
       graph_cut_iterations: [100], do_gradient_descent: [true], regularization_lambda: [0.1], regularization_offset: [0.01],
       downsample_data: [1], sample_time_us: [0]}
  CmrParametricT1SRMappingGadget:
    steps: [saturation_t1]
    before: gadgetron_series
    then:
      - gadgetron_map_display: {as: t1_display, role: t1}
      - gadgetron_map_display: {as: deviation_display, role: t1 deviation}
    set: {frames.averages: together, scale.spare: [t1, t1 deviation]}
    properties:
      times_from_header: imaging_prep_time_from_protocol
      anchor: anchor_image_index
      anchor_ms: anchor_TS
      most_ms: max_T1
      mask: mapping_with_masking
      threshold: std_thres_masking
      fill_holes: perform_hole_filling
      hole_px: max_size_hole
      t1_map: send_map
      deviation_map: send_sd_map
      t1_display.factor: scaling_factor_map
      t1_display.window: [window_center_map, window_width_map]
      t1_display.colours: color_lut_map
      t1_display.colours_3t: color_lut_map_3T
      deviation_display.factor: scaling_factor_map  # Its own factor changes only the window, in Gadgetron too.
      deviation_display.window: [window_center_sd_map, window_width_sd_map]
      deviation_display.window_factor: scaling_factor_sd_map
      deviation_display.colours: color_lut_sd_map
    defaults:
      {scaling_factor_map: 10, scaling_factor_sd_map: 100, window_center_map: 4, window_width_map: 8, window_center_sd_map: 4,
       window_width_sd_map: 8, color_lut_map: GadgetronParametricMap.pal, color_lut_map_3T: GadgetronParametricMap_3T.pal,
       color_lut_sd_map: GadgetronParametricSDMap.pal}
    handled: [window_center_map_3T, window_width_map_3T]  # Gadgetron never reads them.
    only: {skip_processing_meta_field: *skip, max_iter: [150], thres_func: [1e-4]}

  GenericReconImageArrayScalingGadget:
    steps: [scale]
    properties:
      factor: scalingFactor
      constant: use_constant_scalingFactor
      once: auto_scaling_only_once
      peaks: [min_intensity_value, max_intensity_value]
      by_role: {g-factor: scalingFactor_gfactor_map, snr: scalingFactor_snr_map, noise deviation: scalingFactor_snr_std_map}
    defaults:
      {scalingFactor: 4, min_intensity_value: 64, max_intensity_value: 4095, scalingFactor_gfactor_map: 100,
       scalingFactor_snr_map: 10, scalingFactor_snr_std_map: 1000}
    handled: [scalingFactor_dedicated]  # No image of these chains takes it.
    only: {use_dedicated_scalingFactor_meta_field: [Use_dedicated_scaling_factor]}
  ImageArraySplitGadget: {alone: given images}
  PhysioInterpolationGadget:
    steps: [interpolate_beats]
    properties: {phases: phases, starts_on_trigger: first_beat_on_trigger}
    handled: [interp_method]  # In this mode Gadgetron takes a cubic spline whatever it says.
    only: {mode: [0], physiology_time_index: [0], time_stamp_resolution_: [2.5]}
  NoiseCovariancePlottingGadget:
    steps: [plot_noise]
    properties: {series: series_num, size_px: [xsize, ysize], title: title, x_label: xlabel, y_label: ylabel}
    defaults: {xsize: 768, ysize: 768}
  ImageSortGadget: {steps: [sort_images], properties: {by: sorting_dimension}}
  ImageIndexGadget: {steps: [renumber]}
  ImageInverter: {steps: [invert]}
  ImageFFTGadget: {steps: [image_fft]}
  DenoiseGadget: {steps: [denoise], properties: {method: denoiser, noise: image_std, search_px: search_radius}}
  ExtractGadget:
    steps: [extract: {phase_from_zero: true}]
    properties:
      {magnitude: extract_magnitude, real: extract_real, imaginary: extract_imag, phase: extract_phase, offset: real_imag_offset}
  ComplexToFloatGadget: {steps: [extract: {by_type: true}]}
  AutoScaleGadget:
    steps: [autoscale: {percentile: 99, to: 2048, bins: 100}]
    properties: {to: max_value, bins: histogram_bins}
  FloatToUShortGadget:
    steps: [to_integers: {type: uint16, least: 0, most: 4095, offset: 2048}]
    properties: &range {least: min_intensity, most: max_intensity, offset: intensity_offset}
  FloatToShortGadget:
    steps: [to_integers: {type: int16, least: -32768, most: 32767, offset: 0}]
    properties: *range
  DicomFinishGadget: {steps: [to_integers: {as: to_16_bits, type: uint16, most: 65535, offset: 0}, as_dicom]}
  AugmentImageMetadataGadget: {}
  ImageFinishGadget: {}
