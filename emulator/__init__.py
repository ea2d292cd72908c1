"""A scanner on the desk. It never imports the toolbox, so no test reconstructs with what made its data."""

from mrdnode.core.documents import Library

PROTOCOLS = Library("protocol", "mrdnode.config.protocols")
SCANNERS = Library("scanner", "mrdnode.config.scanners")
