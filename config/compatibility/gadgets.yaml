# What stands in for each of Gadgetron's gadgets.
#
#   steps       take the gadget's place
#   set         changes other steps of the chain, if it has them
#   properties  for a key of the last of `steps`, or for STEP.KEY: the property that it takes, or those for x, y and z
#   defaults    Gadgetron's values of properties that a config leaves out, where ours differ or a list needs them
#   handled     properties that translation.py works out together, or that cannot change our images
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
  NoiseAdjustGadget:
    properties: {prewhiten.enabled: perform_noise_adjust}
    defaults: {perform_noise_adjust: true}
    only:
      noise_dependency_prefix: [GadgetronNoiseCovarianceMatrix]
      pass_nonconformant_data: [true]
      noise_dwell_time_us_preset: [0, 0.0]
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
      - gadgetron_series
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
    steps: [include: gridding, gadgetron_series]
    only:
      {kernel_width: [5.5], gridding_oversampling_factor: [1.5], iterate: [false], iteration_max: [5], iteration_tol: [1e-5],
       replicas: [0], snr_frame: [20], image_series: [1]}
  CPUGriddingReconGadget: *gridding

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
  ImageArraySplitGadget: {}
  ExtractGadget:
    steps: [extract: {phase_from_zero: true}]
    properties:
      {magnitude: extract_magnitude, real: extract_real, imaginary: extract_imag, phase: extract_phase, offset: real_imag_offset}
  ComplexToFloatGadget: {steps: [extract]}
  AutoScaleGadget:
    steps: [autoscale: {percentile: 99, to: 2048, bins: 100}]
    properties: {to: max_value, bins: histogram_bins}
  FloatToUShortGadget:
    steps: [to_integers: {type: uint16, least: 0, most: 4095, offset: 2048}]
    properties: &range {least: min_intensity, most: max_intensity, offset: intensity_offset}
  FloatToShortGadget:
    steps: [to_integers: {type: int16, least: -32768, most: 32767, offset: 0}]
    properties: *range
  AugmentImageMetadataGadget: {}
  ImageFinishGadget: {}
