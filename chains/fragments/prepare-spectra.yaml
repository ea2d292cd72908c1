description: From signals in time to metabolite maps and spectra.
steps:
  - peaks
  - remove_water
  - align_spectra
  - metabolite_maps
  - spectra
