# The U-Net as it is pretrained. Other keys are as in unet.yaml.
route: unet
pretrained: true  # go on from the shipped model; false starts from scratch
normalise: robust
cover_weight: 0.3  # how much land cover counts in the training, beside settlements
small_weight: 0.3  # higher makes small villages count more: a pixel counts as area ** -small_weight
focus: 0.55  # the share of the training chips that is cut at settlements
decoys: 0.2  # the share that is cut at built ground that is no settlement
jitter: 0.07  # how much the bands are mixed, and the statistics of a site changed, at random
postprocess:  # from scores to polygons; the training chooses the values that are null
  threshold: null  # a pixel with a higher score is settlement
  closing_m: null  # gaps of up to so many metres are closed
  smoothing_m: null  # the score is blurred over so many metres
  min_confidence: null  # a polygon with a lower mean score is dropped
