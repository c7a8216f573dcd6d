# Save a trained U-Net as an ONNX file, for other software.
#
# Example: ebia export checkpoint=runs/model out=runs/export

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: world  # the U-Net to save: world, or the folder that ebia train wrote
out: runs/export  # the folder to write into
