"""Checks files, clients and servers against the ISMRMRD standard."""
