description: The three singlets of the brain, with the carrier on water.
nucleus: 1H
mhz_per_t: 42.577
carrier_ppm: 4.7
peaks: {NAA: 2.01, Cr: 3.03, Cho: 3.20}
ratio_to: Cr
water_ppm: [4.3, 5.1]
lipid_ppm: [0.8, 1.5]
search_ppm: 0.25
