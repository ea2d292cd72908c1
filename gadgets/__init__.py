"""The stock gadgets. A chain imports only the modules of those it names."""

MODULES = {
    "route": "routing",
    "prewhiten": "noise",
    "flip_reversed": "readout",
    "discard_samples": "readout",
    "asymmetric_echo": "readout",
    "remove_oversampling": "readout",
    "trajectory_units": "trajectory",
    "frames": "frames",
    "compress_coils": "coils",
    "fill_kspace": "cartesian",
    "partial_fourier": "cartesian",
    "fft": "cartesian",
    "grid": "gridding",
    "combine_coils": "coils",
    "gating_sort": "gating",
    "composite": "hypr",
    "hypr": "hypr",
}
