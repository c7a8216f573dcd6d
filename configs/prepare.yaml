# Write a site's composite: one cloud-free image from all its scenes.
#
# Example: ebia prepare site=my_site.yaml site.year=2020 out=runs/composite

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: runs/prepare  # the folder to write into
