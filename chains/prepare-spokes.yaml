description: Corrections for frames of spokes; other frames pass. For `include`.
steps:
  - gradient_delay
  - oversample_spokes
