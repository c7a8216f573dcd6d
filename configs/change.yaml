# Find how settlements appeared, grew, merged and vanished over the years.
#
# Example: ebia change bbox=[5.5,51.85,5.85,52.05] years=[1990,2005,2020] out=runs/change

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

years: ???  # at least two
bbox: null  # in place of site: [west,south,east,north] in degrees
area: null  # or a polygon file
stac: planetary_computer  # the catalogue for a box, as in ebia map
imagery: {}  # its keys, as in a site file
checkpoint: world  # or world-1, starter, or the folder of a model bundle
steady: false  # whatever the evidence, take a settlement that is there, or missing, for one step alone as an error
tolerance: 0.25  # a larger change of area is grown or shrunk
out: runs/change  # the folder to write
