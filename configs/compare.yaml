# Train and score several models on one site, with a report.
#
# Example: ebia compare site=my_site.yaml models=[unet,rf,threshold] out=runs/compare

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - model@unet: unet
  - model@unet_temporal: unet_temporal
  - model@rf: rf
  - model@rf_all_labels: rf_all_labels
  - model@rf_paper: rf_paper
  - model@built_buffer: built_buffer
  - model@threshold: threshold
  - trainer: default  # how long the U-Net trains: quick, default, gpu or ddp; or trainer.max_steps=500
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

models: [unet, rf, rf_all_labels, world]  # also unet_temporal, rf_paper, built_buffer, threshold, or a trained model's folder; rf.trees=100 changes a setting of one
products: {}  # other people's maps to score too, as in products.wsf.path=wsf.tif products.wsf.kind=wsf
town: null  # [longitude,latitude] of a town; adds the accuracy by distance from it
formats: []  # also save the settlements as geoparquet, geojson, shapefile or kml
out: runs/compare  # the folder to write into
