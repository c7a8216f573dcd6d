# Write the network of a U-Net's bundle as ONNX.
#
# Example: ebia export checkpoint=runs/model out=runs/export

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: world  # or the folder of a U-Net's bundle
out: runs/export  # the folder to write
