# Show a site's scenes, clear observations, labels and problems.
#
# Example: ebia inspect site=my_site.yaml out=runs/look

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: null  # a folder for quicklook.png, a picture of the imagery with the labels

hydra:
  sweep:
    dir: multirun
