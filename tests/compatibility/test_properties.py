"""No property that changes Gadgetron's images is ignored in silence."""

from dataclasses import replace

import numpy as np
import pytest

from mrdnode.node import compatibility
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.compatibility import Part
from support import phantoms
from support.gadgetron import v2
from support.scans import RawScan, pixels

GRAPPA = "Generic_Cartesian_Grappa"
MAPS = "coil_map_kernel_size_readout=5 coil_map_kernel_size_phase=3"
OTHER_MAPS = "coil_map_algorithm=Inati_Iter coil_map_num_iter=3 coil_map_thres_iter=0.1"
# A config, a gadget, the values that change our chain, and those that get a warning.
CASES = [
    (
        GRAPPA,
        "NoiseAdjust",
        "perform_noise_adjust=false",
        "noise_dependency_prefix=x pass_nonconformant_data=false noise_dwell_time_us_preset=5 "
        "scale_only_channels_by_name=a noise_dependency_folder=x",
    ),
    ("default_measurement_dependencies", "NoiseAdjust", "", "noise_dependency_folder=x"),
    ("default_optimized", "CoilReduction", "coils_out=2", "coil_mask=1"),
    ("default_optimized", "PCACoil", "", "uncombined_channels_by_name=a present_uncombined_channels=1"),
    ("default_short", "Extract", "real_imag_offset=1", ""),
    ("default_short", "AutoScale", "histogram_bins=10", ""),
    (
        "default",
        "AcquisitionAccumulateTrigger",
        "trigger_dimension=slice sorting_dimension=contrast",
        "trigger_dimension=n_acquisitions sorting_dimension=user_0 n_acquisitions_before_trigger=9 "
        "n_acquisitions_before_ongoing_trigger=9",
    ),
    ("default", "FlagTrigger", "", "trigger_flags=last_in_phase"),
    (GRAPPA, "BucketToBuffer", "N_dimension=phase S_dimension=set", "N_dimension=segment ignore_segment=false"),
    ("Generic_Cartesian_FFT", "GenericReconCartesianFFT", MAPS, OTHER_MAPS),
    (
        GRAPPA,
        "GenericReconCartesianGrappa",
        f"{MAPS} grappa_kSize_RO=3 grappa_kSize_E1=2 grappa_kSize_E2=2 grappa_reg_lamda=0.1 "
        "grappa_calib_over_determine_ratio=9 downstream_coil_compression=false downstream_coil_compression_thres=0.1 "
        "downstream_coil_compression_num_modesKept=2",
        OTHER_MAPS,
    ),
    (
        GRAPPA,
        "GenericReconCartesianReferencePrep",
        "average_all_ref_N=false average_all_ref_S=false prepare_ref_always=false",
        "N_for_ref=1 S_for_ref=1 ref_fill_into_data_embedded=true",
    ),
    (
        GRAPPA,
        "GenericReconEigenChannel",
        "update_eigen_channel_coefficients=true upstream_coil_compression=false upstream_coil_compression_thres=0.1 "
        "upstream_coil_compression_num_modesKept=2",
        "average_all_ref_N=false average_all_ref_S=false",
    ),
    (
        GRAPPA,
        "GenericReconKSpaceFiltering",
        " ".join(f"filter{axis}=Hanning filter{axis}_sigma=2 filter{axis}_width=0.3" for axis in ("RO", "E1", "E2")),
        "skip_processing_meta_field=x",
    ),
    (
        GRAPPA,
        "GenericReconPartialFourierHandlingFilter",
        " ".join(f"partial_fourier_filter_{axis}_width=0.3" for axis in ("RO", "E1", "E2")),
        "partial_fourier_filter_densityComp=true",
    ),
    (
        f"{GRAPPA}_RealTimeCine",
        "GenericReconPartialFourierHandlingPOCS",
        " ".join(f"partial_fourier_POCS_{key}=2" for key in ("iters", "thres", "transitBand", "transitBand_E2")),
        "",
    ),
    (f"{GRAPPA}_SNR", "GenericReconNoiseStdMapComputing", "start_N_for_std_map=2", ""),
    (
        f"{GRAPPA}_SNR",
        "GenericReconImageArrayScaling",
        "use_constant_scalingFactor=false min_intensity_value=9 max_intensity_value=99 auto_scaling_only_once=false "
        "scalingFactor_gfactor_map=9 scalingFactor_snr_map=9 scalingFactor_snr_std_map=9",
        "use_dedicated_scalingFactor_meta_field=x",
    ),
    (
        "Generic_CPU_Gridding_Recon",
        "CPUGriddingRecon",
        "iterate=true replicas=9 snr_frame=2 image_series=2",
        "kernel_width=3 gridding_oversampling_factor=2",
    ),
    ("Generic_Spiral_SNR", "GriddingRecon", "iteration_max=3 iteration_tol=0.1", ""),
    (f"{GRAPPA}_FatWater", "FatWater", "save_field_map=false", "sample_time_us=5 regularization_lambda=1"),
    ("CMR_2DT_T1Mapping_SASHA", "CmrParametricT1SRMapping", "anchor_TS=5000 max_T1=2000", "max_iter=3"),
]
CATALOGUE = Catalogue()


def translated(config, kind, *changes):
    """What the config becomes, without its warnings; and those."""
    parts = compatibility.stock_parts(f"{config}.xml")
    parts += [Part(kind)] * all(part.kind != kind for part in parts)
    properties = dict(change.split("=") for change in changes)
    parts = [replace(part, properties=part.properties | properties) if part.kind == kind else part for part in parts]
    chain = dict(compatibility.from_xml(v2(parts).encode(), "config", CATALOGUE).value)
    return chain, chain.pop("warnings")


@pytest.mark.parametrize(("config", "gadget", "honoured", "warned"), CASES, ids=[case[1] for case in CASES])
def test_each_changes_the_chain_or_is_named(config, gadget, honoured, warned):
    plain, warnings = translated(config, kind := f"{gadget}Gadget")
    assert not warnings
    for change in honoured.split():
        chain, warnings = translated(config, kind, change)
        assert (chain != plain, warnings) == (True, []), change
    for change in warned.split():
        (warning,) = translated(config, kind, change)[1]
        assert warning.startswith(f"{kind}'s property {change.split('=')[0]} = ")


@pytest.mark.slow
def test_the_snr_of_pseudo_replicas_is_that_of_real_ones():
    shape, rng, repeats = (16, 20), np.random.default_rng(0), 40
    scan, k = RawScan(shape, "spiral", step_1=4, repetition=repeats), phantoms.spiral(4, 20, 250)
    scan.add_noise(rng, 3, 2, sample_time_us=5)
    clean = 100 * phantoms.coil_kspace(k, shape, 2)
    for repetition, line in np.ndindex(repeats, 4):
        scan.add(
            clean[line] + 3 * phantoms.complex_noise(rng, 2, 250),
            k[line],
            step_1=line,
            repetition=repetition,
            sample_time_us=5,
        )
    result = scan.reconstruct(
        "Generic_Spiral_SNR.xml", grid__replicas=40, grid__iterations=3, prewhiten__noise_bandwidth=1
    )
    frames, tissue = pixels(result, 1).astype(float), phantoms.picture(shape, 2) > 0.5
    assert [image.repetition for image in result.series(301)] == [19]
    measured = (frames.mean(axis=0) / frames.std(axis=0, ddof=1))[tissue]
    assert np.median(pixels(result, 301)[0][tissue] / 10 / measured) == pytest.approx(1, abs=0.1)
