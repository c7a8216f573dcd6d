# Export land-cover objects to label, for training rf without outlines.
#
# Example: ebia sample site=my_site.yaml count=300 out=runs/to_label

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - model: rf  # the forest that will learn from the labels
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

count: 300  # objects
out: runs/sample  # the folder to write
