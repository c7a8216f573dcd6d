# Train a U-Net on renderings of landscapes, with no imagery.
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
renderings: 400  # each shows 4.8 km square in four ways, and takes about 3 MB of the cache until the run ends
out: runs/pretrain  # the folder to write
