"""A scanner on the desk. It never imports the toolbox, so no test reconstructs with what made its data."""

from mrdnode.core.documents import Shelf

PROTOCOLS = Shelf("protocol", "mrdnode.config.protocols")
SCANNERS = Shelf("scanner", "mrdnode.config.scanners")
