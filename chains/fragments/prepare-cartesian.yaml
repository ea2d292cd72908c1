description: Centred Cartesian lines without oversampling.
steps:
  - include: prepare
  - asymmetric_echo
  - remove_oversampling
