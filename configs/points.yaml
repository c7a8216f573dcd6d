# Pick random points inside and outside the mapped settlements, for you to label.
#
# Example: ebia points predicted=settlements.gpkg site=my_site.yaml out=runs/points

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

predicted: ???  # the map to check
area: null  # in place of site: [west,south,east,north] in degrees, or a polygon file
count: 200  # points inside the mapped settlements, and as many outside
out: runs/points  # the folder to write into
