# Map several years and follow each settlement through them.
#
# Example: ebia change site=my_site.yaml years=[1990,2005,2020] checkpoint=runs/model out=runs/change

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

years: ???  # at least two
checkpoint: world  # or starter, or the folder of a model bundle
steady: false  # take a settlement that is there, or missing, for one step alone as an error
tolerance: 0.25  # a larger change of area is grown or shrunk
out: runs/change  # the folder to write
