description: What every chain starts with. For `include`.
steps:
  - route
  - prewhiten
  - correct_echo_train
  - correct_epi
  - flip_reversed
  - discard_samples
