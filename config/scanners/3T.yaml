description: A 3 T whole-body scanner with strong gradients.
field_t: 3.0
max_gradient_mt_per_m: 80
max_slew_t_per_m_s: 200
