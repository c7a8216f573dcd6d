# One U-Net for settlements and land cover, on the composite.
route: unet
pretrained: true  # start from the shipped model, world, where it fits these settings; false starts from scratch
# near_wide_resnet18, the network of world; shallow; near_resnet18; fine_resnet18; or an encoder of
# segmentation-models-pytorch (smp), such as resnet18 or tu-convnext_tiny.
# auto is the first where it starts from world, and else the second.
encoder: auto
# With any encoder but shallow: imagenet; torchgeo's, such as ResNet18_Weights.LANDSAT_ETM_SR_MOCO; or a state dict's file
encoder_weights: null
architecture: unet  # with an encoder of smp, any of its: unetplusplus, fpn, deeplabv3plus, segformer, ...
architecture_args: null  # further arguments of smp's class, such as {decoder_attention_type: scse}
network: null  # your own module in place of all these: {_target_: my_models.MyNet, ...}
widths: [24, 32, 64, 96]  # channels at each level of a U-Net, finest first; other architectures take the first
temporal: false  # true lets the network see every date, in place of the composite
dates_per_chip: 12  # how many dates a temporal network sees at once while it trains
radar: false  # add the site's mean VV
# What each band is compared with. robust: the rest of the same site; bundle: the training sites; local: the
# pixel's surroundings. auto is robust if the training starts from world, and else bundle.
normalise: auto
cover_weight: 0.7  # how much land cover counts in the training, beside settlements
small_weight: 0.3  # higher makes small villages count more: a pixel counts as area ** -small_weight
focus: 0.4  # the share of the training chips that is cut at settlements
decoys: 0.3  # the share that is cut at built ground that is no settlement
jitter: 0.04  # how much the colours are changed at random in training, in standard deviations; for an entity, 5 times this
flips: true  # true maps each image twice, once turned by 180°, and averages the two
postprocess:  # from scores to polygons; the training chooses the values that are null
  threshold: null  # a pixel with a higher score is settlement
  closing_m: null  # gaps of up to so many metres are closed
  smoothing_m: null  # the score is blurred over so many metres
  min_confidence: null  # a polygon with a lower mean score is dropped
  always_keep_ha: 25  # but a polygon of this size is always kept
  max_hole_ha: 25  # smaller holes are filled
  subpixel: true  # true gives smooth outlines; false follows the edges of pixels
