# Train a model on your labels, and save it.
#
# Example: ebia train site=my_site.yaml model=unet trainer.max_steps=2000 out=runs/model

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - model: unet  # unet, unet_temporal, rf, rf_all_labels, rf_paper, built_buffer or threshold
  - trainer: default  # how long the U-Net trains: quick, default, gpu or ddp; or trainer.max_steps=500
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

sites: []  # to train on several sites at once: [a.yaml,b.yaml]
checkpoint: null  # a trained U-Net to start from, in place of world
out: runs/train  # the folder to write into
