description: What every chain starts with. For `include`.
steps:
  - route
  - prewhiten
  - flip_reversed
  - discard_samples
