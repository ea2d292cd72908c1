description: The frames of a scan with Cartesian and other encoding spaces.
steps:
  - include: prepare
  - set_aside
  - asymmetric_echo
  - remove_oversampling
  - frames: {as: cartesian_frames}
  - take_up
  - trajectory_units
  - frames
