# Give a map's accuracy and true area, from points that you have labelled.
#
# Example: ebia assess predicted=settlements.gpkg labels=points.csv site=my_site.yaml out=runs/assess

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

predicted: ???  # the map that you gave to ebia points
labels: ???  # the file of ebia points, with your labels in it
area: null  # in place of site: [west,south,east,north] in degrees, or a polygon file
out: runs/assess  # the folder to write into
