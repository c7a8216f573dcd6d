# Pick patches of ground for you to label, to train the forest without outlines.
#
# Example: ebia sample site=my_site.yaml count=300 out=runs/to_label

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - model: rf  # the forest that will learn from the labels
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

count: 300  # how many objects you will label
out: runs/sample  # the folder to write into
