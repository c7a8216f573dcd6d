# Cut squares out of an OpenStreetMap file, to pretrain on.
#
# Example: ebia landscapes extract=malawi-latest.osm.pbf count=20 out=runs/landscapes

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

extract: ???  # an .osm.pbf or .osm file
count: 20  # how many squares of 11.52 km; those with the most villages are taken
area: null  # where to look: [west,south,east,north] in degrees, or a polygon file
out: runs/landscapes  # the folder to write into
