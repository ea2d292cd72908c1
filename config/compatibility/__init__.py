"""Tables of what stands in for Gadgetron and FIRE."""
