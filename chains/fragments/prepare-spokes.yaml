description: Corrections for frames of spokes; other frames pass.
steps:
  - gradient_delay
  - oversample_spokes
