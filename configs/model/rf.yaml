# The hierarchical random forest of Wang et al. 2025, with the shared post-processing.
route: rf
trees: 200
pixels_per_class: 469
test_share: 0.25  # of those pixels, kept back to measure the first forest
remove_roads: true
radar: false  # add the site's mean VV, as the paper does for Denver
connectivity: 4
neighbour_m: 30
objects_per_class: 150  # null takes every labelled object
draw: area  # an object's chance goes with its area; or uniform
leave_one_out: false  # also measure the second forest so; it trains one forest an object
postprocess:  # null is chosen on the training ground
  threshold: null
  closing_m: null
  smoothing_m: null
  min_confidence: null
  max_hole_ha: 25
  subpixel: true  # outlines between pixel centres; false follows pixel edges
