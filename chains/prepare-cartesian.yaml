description: Centred Cartesian lines without oversampling. For `include`.
steps:
  - include: prepare
  - asymmetric_echo
  - remove_oversampling
