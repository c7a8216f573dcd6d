# Simulate a site and compare the models on it, in a few minutes.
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
  - trainer: quick  # how long the U-Net trains: quick, default, gpu or ddp; or trainer.max_steps=500
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

models: [unet, rf, rf_all_labels, world]  # also unet_temporal, rf_paper, built_buffer or threshold; rf.trees=100 changes a setting of one
size: 420  # the width and height of the simulated site, in pixels of 30 m
out: runs/demo  # the folder to write into
