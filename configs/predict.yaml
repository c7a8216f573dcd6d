# Map a site with the pretrained model, or with one of your own.
#
# Example: ebia predict site=my_site.yaml formats=[kml] out=runs/mapped

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: world  # or world-1, world-2, starter, or the folder of a model bundle
adapt: false  # first train the pretrained model briefly on what it is sure of here
report: true  # write report.html, and the picture figures/map.png
extra_bands: []  # for a U-Net that you trained with rasters of your own: such rasters, as [dem.tif]
formats: []  # copies of the settlements: geoparquet, geojson, shapefile, kml
out: runs/predict  # the folder to write
