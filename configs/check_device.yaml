# Check that a GPU gives the CPU's results, and time both.
#
# Example: ebia check_device device=cuda

defaults:
  - options
  - site: null  # a site file with labels; by default a small one is simulated
  - model@unet: unet
  - model@unet_temporal: unet_temporal
  - model@rf: rf
  - model@built_buffer: built_buffer
  - model@threshold: threshold
  - trainer: check_device  # or gpu, for its larger batches; trainer.max_steps=500 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

models: [unet, unet_temporal, rf, built_buffer, threshold]  # the models to check; rf.trees=100 changes a setting of one
out: runs/check_device  # the folder to write into
