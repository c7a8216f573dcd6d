# Give a map's accuracy and true area from labelled points.
#
# Example: ebia assess predicted=settlements.gpkg labels=points.csv site=my_site.yaml out=runs/assess

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

predicted: ???  # the map that the points were drawn on
labels: ???  # the labelled file of ebia points
area: null  # in place of site: [west,south,east,north] in degrees, or a polygon file
out: runs/assess  # the folder to write
