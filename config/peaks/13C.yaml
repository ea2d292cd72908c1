description: Hyperpolarised [1-13C]pyruvate and its products, with the carrier on pyruvate.
nucleus: 13C
mhz_per_t: 10.708
carrier_ppm: 171
peaks: {Pyruvate: 171, Lactate: 183.2, Hydrate: 179.4, Alanine: 176.6, Bicarbonate: 161}
ratio_to: Pyruvate
search_ppm: 1
