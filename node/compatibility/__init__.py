"""Gadgetron's and FIRE's configs, as chains of ours."""

from mrdnode.node.compatibility.gadgetron_xml import Part, every_part, parts_in
from mrdnode.node.compatibility.stock import fire_settings, names, stock_parts, why_refused
from mrdnode.node.compatibility.translation import WithoutImages, from_xml, named

__all__ = [
    "Part",
    "WithoutImages",
    "every_part",
    "fire_settings",
    "from_xml",
    "named",
    "names",
    "parts_in",
    "stock_parts",
    "why_refused",
]
