"""Gadgetron's and FIRE's configs, as chains of ours."""

from mrdnode.node.compatibility.gadgetron_xml import gadgets_in
from mrdnode.node.compatibility.translation import NOISE_ONLY, from_xml, named, names

__all__ = ["NOISE_ONLY", "from_xml", "gadgets_in", "named", "names"]
