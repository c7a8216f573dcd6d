# Show how a site's files were understood, and any problems.
#
# Example: ebia inspect site=my_site.yaml out=runs/look

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: null  # a folder for quicklook.png, a picture of the imagery with the labels

hydra:
  sweep:
    dir: multirun
