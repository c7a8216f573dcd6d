# Train a U-Net like world, on simulated images and on any real sites.
#
# Example: ebia pretrain landscapes=runs/landscapes out=runs/pretrained

defaults:
  - options
  - model: unet_pretraining  # model.pretrained=false starts from scratch, not from the shipped model
  - trainer: pretraining  # trainer.max_steps=20000 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

landscapes: ???  # a folder that ebia landscapes wrote, or a list of them
sites: []  # real sites to learn from too, as [valley.yaml,desert.yaml]; labels on a part of each will do
tuning_sites: []  # other sites with outlines, which only choose the thresholds; without them, renderings do
real_share: 0.3  # the share of the training chips that is cut from the real sites
renderings: 400  # how many simulated images are in use at a time; each is 4.8 km wide, and takes 4 MB in the cache
fresh_every: null  # after so many chips, a fresh rendering takes the place of the oldest
checkpoint: null  # a pretrained model to start from, in place of world
out: runs/pretrain  # the folder to write into
