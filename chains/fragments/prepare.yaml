description: What every chain starts with.
steps:
  - route
  - prewhiten
  - correct_echo_train
  - correct_epi
  - flip_reversed
  - discard_samples
