# Score a map against reference polygons.
#
# Example: ebia evaluate predicted=settlements.gpkg reference=truth.gpkg min_area_ha=2 out=runs/score

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

predicted: ???  # the map to score: polygons or a raster mask; or {path: wsf.tif, kind: wsf}
reference: ???  # the true settlements: polygons or a raster mask; or {path: a.gpkg, where: {class: village}}
min_area_ha: 0.36  # smaller settlements are not counted, as hits or as errors
reference_area: null  # the ground on which the reference is complete: [west,south,east,north], or a file of polygons
products: {}  # other people's maps to score too, as in products.wsf.path=wsf.tif products.wsf.kind=wsf
town: null  # [longitude,latitude] of a town; adds the accuracy by distance from it
out: runs/evaluate  # the folder to write into
