# Compare the routes on a simulated site, in about five minutes.
#
# Example: ebia demo out=runs/demo

defaults:
  - options
  - model@unet: unet
  - model@unet_temporal: unet_temporal
  - model@rf: rf
  - model@rf_all_labels: rf_all_labels
  - model@rf_paper: rf_paper
  - model@built_buffer: built_buffer
  - model@threshold: threshold
  - trainer: quick  # quick, default, gpu or ddp; trainer.max_steps=500 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

models: [unet, rf, rf_all_labels]  # also unet_temporal, rf_paper, built_buffer, threshold; rf.trees=100 changes one key
size: 420  # pixels along a side
out: runs/demo  # the folder to write
