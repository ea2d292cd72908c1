"""Maps of T1, T2, diffusion and velocity."""
