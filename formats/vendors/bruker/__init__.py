"""Bruker ParaVision: `fid` or `rawdata.job0`, with `acqp` and `method`."""
