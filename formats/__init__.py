"""Reading and writing: HDF5, the message stream, headers and pictures."""
