"""Files of spectroscopy that hold FIDs: Philips SDAT, Siemens .rda and NIfTI-MRS."""
