# The pixel and object thresholds of Xu 2021.
route: threshold
archive_years: 32  # the span of the NDVI slope
min_archive_years: 10  # with scenes of fewer years, the slope test is left out
water_mndwi: 0.0  # water is above this
seed_depth: 0.1  # a gradient minimum this deep is a seed, in units of 0.1 NDVI, 0.1 NDBI or 2 dB
merge_distance: 0.5  # neighbours closer than this, in the same units, are merged
samples: 1000  # of each class
level: 0.95  # of the ellipses
max_night_light: null  # brighter ground is town, not rural; in the units of night_lights
postprocess:  # null is chosen on the training ground
  threshold: null
  closing_m: null
  smoothing_m: null
  min_confidence: null
  max_hole_ha: 25
  subpixel: true  # outlines between pixel centres; false follows pixel edges
