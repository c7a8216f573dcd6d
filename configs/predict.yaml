# Map a site with the pretrained model, or with one of your own.
#
# Example: ebia predict site=my_site.yaml formats=[kml] out=runs/mapped

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: world  # the trained model: world, or the folder that ebia train wrote
postprocess: {}  # changes how the probability becomes polygons; postprocess.threshold=0.3 maps fainter villages
adapt: false  # true first trains the model briefly on what it is already sure of here
report: true  # write report.html, and the picture figures/map.png
extra_bands: []  # for a U-Net that you trained with rasters of your own: such rasters, as [dem.tif]
formats: []  # also save the settlements as geoparquet, geojson, shapefile or kml
zones: null  # a file of districts, to sum by in zones.csv; or zones.path=FILE zones.column=NAME
out: runs/predict  # the folder to write into
