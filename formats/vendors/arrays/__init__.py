"""K-space as one array: fastMRI's HDF5 and BART's `.cfl`."""
