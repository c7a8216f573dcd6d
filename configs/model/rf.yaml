# The hierarchical random forest of Wang et al. 2025, with the shared post-processing.
route: rf
trees: 200  # in each of the two forests
pixels_per_class: 469  # the first forest learns land cover from so many pixels of each class
test_share: 0.25  # the share of those pixels that is kept back, to score the first forest
remove_roads: true  # take thin lines out of the built pixels, so that roads do not join villages
radar: false  # add the site's mean VV, as the paper does for Denver
connectivity: 4  # 4: the pixels of an object share an edge; 8: a corner is enough
neighbour_m: 30  # objects within so many metres are neighbours
objects_per_class: 150  # the second forest learns from so many settlements, and as many other objects; null for all
draw: area  # area: large objects are drawn more often; uniform: all are equally likely
leave_one_out: false  # true also scores the second forest, by training it once without each object
postprocess:  # from scores to polygons; the training chooses the values that are null
  threshold: null  # a pixel with a higher score is settlement
  closing_m: null  # gaps of up to so many metres are closed
  smoothing_m: null  # the score is blurred over so many metres
  min_confidence: null  # a polygon with a lower mean score is dropped
  max_hole_ha: 25  # smaller holes are filled
  subpixel: true  # true gives smooth outlines; false follows the edges of pixels
