# Export random points on each side of a map to label.
#
# Example: ebia points predicted=settlements.gpkg site=my_site.yaml out=runs/points

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

predicted: ???  # the map to check
area: null  # in place of site: [west,south,east,north] in degrees, or a polygon file
count: 200  # on each side
out: runs/points  # the folder to write
