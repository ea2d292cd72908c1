"""ISMRMRD: HDF5 files, the message stream and the XML header."""
