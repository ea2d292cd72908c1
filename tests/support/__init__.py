"""Scans and answers made without mrdnode: closed forms, direct sums, and the `ismrmrd` package as the writer."""
