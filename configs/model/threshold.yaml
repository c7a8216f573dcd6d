# The pixel and object thresholds of Xu 2021.
route: threshold
archive_years: 32  # the trend of NDVI is measured over so many years
min_archive_years: 10  # with scenes of fewer years, the trend is not used
water_mndwi: 0.0  # a pixel with a higher MNDWI is water
seed_depth: 0.1  # larger gives fewer segments; one unit is 0.1 NDVI, 0.1 NDBI or 2 dB
merge_distance: 0.5  # neighbouring segments that differ by less, in the same units, are merged
samples: 1000  # the thresholds come from so many pixels of each class
level: 0.95  # the share of those pixels that each ellipse should hold
max_night_light: null  # brighter ground is town, not rural; in the units of night_lights
postprocess:  # from scores to polygons; the training chooses the values that are null
  threshold: null  # a pixel with a higher score is settlement
  closing_m: null  # gaps of up to so many metres are closed
  smoothing_m: null  # the score is blurred over so many metres
  min_confidence: null  # a polygon with a lower mean score is dropped
  max_hole_ha: 25  # smaller holes are filled
  subpixel: true  # true gives smooth outlines; false follows the edges of pixels
