# The configs that FIRE's clients know by name, as chains.
simplefft:
  steps: [include: cartesian, autoscale, to_integers, fire_meta]
  set: {prewhiten.enabled: false, route.spatial_sign: ignore, correct_epi.drift: false}
invertcontrast:
  steps: [include: cartesian, invert_contrast]
  set: {prewhiten.enabled: false, route.spatial_sign: reversed}
