# Score a map against reference polygons.
#
# Example: ebia evaluate predicted=settlements.gpkg reference=truth.gpkg min_area_ha=2 out=runs/score

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

predicted: ???  # polygons or a mask raster; or {path: wsf.tif, kind: wsf}
reference: ???  # polygons or a mask raster; or {path: a.gpkg, layer: places, where: {class: village}}
min_area_ha: 0.36  # smaller settlements count neither way
reference_area: null  # the ground to score: [west,south,east,north] or a polygon file
products: {}  # outside maps to score too: products.wsf.path=wsf.tif products.wsf.kind=wsf
town: null  # [longitude,latitude], for accuracy by distance from it
out: runs/evaluate  # the folder to write
