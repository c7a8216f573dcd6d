# One U-Net for settlements and land cover, on the composite.
route: unet
pretrained: true  # start from the shipped model, world, where it fits these settings; false starts from scratch
# fine_resnet18, the network of world; shallow, that of world-1; or an encoder of segmentation-models-pytorch (smp),
# such as resnet18 or tu-convnext_tiny. auto is the first where it starts from world, and else the second.
encoder: auto
# With any encoder but shallow: imagenet; torchgeo's, such as ResNet18_Weights.LANDSAT_ETM_SR_MOCO; or a state dict's file
encoder_weights: null
architecture: unet  # with an encoder of smp, any of its: unetplusplus, fpn, deeplabv3plus, segformer, ...
architecture_args: null  # further arguments of smp's class, such as {decoder_attention_type: scse}
network: null  # your own module in place of all these: {_target_: my_models.MyNet, ...}
widths: [24, 32, 64, 96]  # channels at each level of a U-Net, finest first; other architectures take the first
temporal: false
dates_per_chip: 12  # drawn for each temporal chip in training; prediction uses all dates
radar: false  # add the site's mean VV
# robust: against each site's own quantiles; bundle: by the training sites' statistics; local: against each
# pixel's surroundings; auto: robust where it starts from the shipped model, and else bundle
normalise: auto
cover_weight: 0.7  # of the land-cover loss
small_weight: 0.3  # a settlement's pixels count as its area to the minus this power
focus: 0.4  # the share of chips cut at settlements
decoys: 0.3  # the share cut at built ground that is no settlement
jitter: 0.04  # random gain and shift of each band, in standard deviations
flips: true  # average the prediction with that of the image turned round
postprocess:  # null is chosen on the training ground
  threshold: null
  closing_m: null
  smoothing_m: null
  min_confidence: null
  always_keep_ha: 25  # min_confidence drops no settlement of this size
  max_hole_ha: 25
  subpixel: true  # outlines between pixel centres; false follows pixel edges
