"""The roles of the images that stock gadgets make beside the main result, with their series numbers."""

from mrdnode.core import Role

COMPOSITE = Role("composite", 100)
WEIGHTED = Role("weighted", 150)
G_FACTOR = Role("g-factor", 200)
SNR = Role("snr", 250)
NOISE_DEVIATION = Role("noise deviation", 270)
NOISE_PLOT = Role("noise plot", 290)
MIP = Role("mip", 300)
TURNED_MIP = Role("turned mip", 350)
SPECTRA = Role("spectra", 400)
RATIOS = Role("ratios", 450)
UNCERTAINTY = Role("uncertainty", 460)
FIELD_MAP = Role("field map", 480)
R2_STAR = Role("r2*", 490)
T1 = Role("t1", 580)
T1_DEVIATION = Role("t1 deviation", 590)
SCATTER = Role("scatter plot", 600)
CLASSES = Role("classes", 650)
AMPLITUDES = Role("amplitudes", 700)
MOTION_PLOT = Role("motion plot", 750)
VIEWS = Role("2d series", 800)
STATIC_VOLUME = Role("static volume", 850)
ARRIVAL = Role("arrival", 860)
ARRIVAL_COLOUR = Role("arrival in colour", 870)


def further_map(number: int) -> Role:
    """Of the parameter maps after the first, from 0."""
    return Role("further map", 500 + 10 * number)
