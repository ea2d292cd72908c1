description: Water, and fat as six lines of fixed proportions.
nucleus: 1H
mhz_per_t: 42.577
carrier_ppm: 4.7
peaks:
  Water: 4.7
  Fat: [[0.9, 0.087], [1.3, 0.693], [2.1, 0.128], [2.76, 0.004], [4.31, 0.039], [5.3, 0.048]]
search_ppm: 1.5
