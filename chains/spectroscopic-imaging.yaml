description: Metabolite maps and spectra from radial frames at stepped echo times.
steps:
  - include: prepare-echoes-radial
  - include: prepare-spectra
