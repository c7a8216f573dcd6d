# Train or fine-tune a model, and write its bundle.
#
# Example: ebia train site=my_site.yaml model=unet trainer.max_steps=2000 out=runs/model

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - model: unet  # unet, unet_temporal, rf, rf_all_labels, rf_paper, built_buffer or threshold
  - trainer: default  # quick, default, gpu or ddp; trainer.max_steps=500 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

sites: []  # several sites to train on at once
checkpoint: null  # a U-Net's bundle to fine-tune, in place of world
out: runs/train  # the folder to write
