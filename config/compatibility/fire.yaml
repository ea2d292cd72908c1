# The configs that FIRE's clients know by name, as chains.
simplefft:
  steps: [include: cartesian, autoscale, to_integers]
  set: {prewhiten.enabled: false, route.spatial_sign: ignore, correct_epi.drift: false}
invertcontrast:
  steps: [include: cartesian, given_images, autoscale, invert, to_integers]
  set: {prewhiten.enabled: false}
