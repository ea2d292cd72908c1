description: Chooses one of the other chains from the header and the first readouts, and says why.
choose:
  - cartesian
  - grappa
  - multiband
  - gridding
  - cg-sense
  - cs
  - cs-dynamic
  - pars
  - cine
  - gated-hypr
  - gated-hypr-dsa
  - single-voxel
  - csi
  - spectroscopic-imaging
  - harmonic
  - fusion
