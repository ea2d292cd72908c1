"""Series numbers. The number of the encoding space is added to each."""

from enum import IntEnum

MAIN_SERIES = range(100)


class Series(IntEnum):
    COMPOSITE = 100
    G_FACTOR = 200
    SNR = 250
    MIP = 300
