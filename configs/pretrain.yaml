# Train a U-Net on renderings of landscapes, and on any real sites that have labels.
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
sites: []  # real ones, as [valley.yaml,desert.yaml]; each has a reference, no_settlement or land_cover, on any part of it
tuning_sites: []  # other sites with a reference, which only choose the post-processing; with none, renderings do
real_share: 0.3  # of the chips, cut from sites
renderings: 400  # in use at a time; each shows 4.8 km square in five ways, and takes about 4 MB of the cache
fresh_every: null  # after so many chips, a fresh rendering takes the place of the oldest
checkpoint: null  # a pretrained bundle to go on from, in place of world
out: runs/pretrain  # the folder to write
