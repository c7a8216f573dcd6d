# The U-Net as it is pretrained. Other keys are as in unet.yaml.
route: unet
pretrained: true  # go on from the shipped model; false starts from scratch
normalise: robust
cover_weight: 0.3
small_weight: 0.3
focus: 0.55
decoys: 0.2
jitter: 0.07  # of the mixing of bands, and of the site's statistics
postprocess:  # null is chosen on tuning_sites, or else on renderings that are kept from the training
  threshold: null
  closing_m: null
  smoothing_m: null
  min_confidence: null
