# Score routes and products on a site, out of fold, with a report.
#
# Example: ebia compare site=my_site.yaml models=[unet,rf,threshold] out=runs/compare

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - model@unet: unet
  - model@unet_temporal: unet_temporal
  - model@rf: rf
  - model@rf_all_labels: rf_all_labels
  - model@rf_paper: rf_paper
  - model@built_buffer: built_buffer
  - model@threshold: threshold
  - trainer: default  # quick, default, gpu or ddp; trainer.max_steps=500 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

models: [unet, rf, rf_all_labels]  # also unet_temporal, rf_paper, built_buffer, threshold; rf.trees=100 changes one key
products: {}  # outside maps to score too: products.wsf.path=wsf.tif products.wsf.kind=wsf
town: null  # [longitude,latitude], for accuracy by distance from it
formats: []  # copies of the settlements: geoparquet, geojson, shapefile, kml
out: runs/compare  # the folder to write
