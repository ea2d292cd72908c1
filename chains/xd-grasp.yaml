description: Free-breathing spokes, sorted by the breath and reconstructed together by compressed sensing.
steps:
  - include: prepare-radial
  - breath_sort
  - include: prepare-spokes
  - compress_coils
  - cs_dynamic: {over: phase}
