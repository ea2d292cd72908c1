"""Series numbers. The number of the encoding space is added to each."""

from enum import IntEnum

MAIN_SERIES = range(100)


class Series(IntEnum):
    COMPOSITE = 100
    WEIGHTED = 150
    G_FACTOR = 200
    SNR = 250
    MIP = 300
    TURNED_MIP = 350
    SPECTRA = 400
    RATIOS = 450
    FIELD_MAP = 480
    FURTHER_MAPS = 500  # and on in tens
    SCATTER = 600
    CLASSES = 650
    AMPLITUDES = 700
    MOTION_PLOT = 750
    VIEWS = 800
    STATIC_VOLUME = 850
    ARRIVAL = 860
    ARRIVAL_COLOUR = 870
