description: A 1.5 T whole-body scanner.
field_t: 1.5
max_gradient_mt_per_m: 40
max_slew_t_per_m_s: 150
