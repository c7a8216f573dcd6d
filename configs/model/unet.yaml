# One U-Net for settlements and land cover, on the composite.
route: unet
pretrained: true  # start from the shipped model, world, where it fits these settings; false starts from scratch
encoder: shallow  # or any of segmentation-models-pytorch, such as tu-resnet18
encoder_weights: null  # imagenet, with such an encoder
widths: [24, 32, 64, 96]  # channels at each level, finest first
temporal: false
dates_per_chip: 12  # drawn for each temporal chip in training; prediction uses all dates
radar: false  # add the site's mean VV
# robust: against each site's own quantiles; bundle: by the training sites' statistics; local: against each
# pixel's surroundings; auto: robust where it starts from the shipped model, and else bundle
normalise: auto
cover_weight: 2.0  # of the land-cover loss
small_weight: 0.5  # a settlement's pixels count as its area to the minus this power
focus: 0.5  # the share of chips cut at settlements
decoys: 0.25  # the share cut at built ground that is no settlement
jitter: 0.04  # random gain and shift of each band, in standard deviations
flips: true  # average the prediction with that of the image turned round
postprocess:  # null is chosen on the training ground
  threshold: null
  closing_m: null
  smoothing_m: null
  min_confidence: null
  max_hole_ha: 25
  subpixel: true  # outlines between pixel centres; false follows pixel edges
