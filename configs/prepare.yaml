# Write a site's composite and its count of clear observations.
#
# Example: ebia prepare site=my_site.yaml site.year=2020 out=runs/composite

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: runs/prepare  # the folder to write
