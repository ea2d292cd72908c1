description: Phosphorus metabolites, with the carrier on phosphocreatine.
nucleus: 31P
mhz_per_t: 17.235
carrier_ppm: 0
peaks: {PCr: 0, Pi: 4.9, PME: 6.7, PDE: 2.9, gamma-ATP: -2.5, alpha-ATP: -7.6, beta-ATP: -16.2}
ratio_to: PCr
search_ppm: 0.8
