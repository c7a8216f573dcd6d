# Map any region from open data: download, train, predict and report.
#
# Example: ebia map bbox=[5.5,51.85,5.85,52.05] year=2020 out=runs/map

defaults:
  - options
  - site: null  # in place of bbox and year: a site file, or a name in configs/site/
  - model: unet  # unet, unet_temporal, rf, rf_all_labels, rf_paper, built_buffer or threshold
  - trainer: default  # quick, default, gpu or ddp; trainer.max_steps=500 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

bbox: null  # [west,south,east,north] in degrees
year: null  # the year to map
checkpoint: null  # a model bundle, or starter, to skip the training
stac: planetary_computer  # earth_search, or any catalogue's URL
imagery: {}  # keys of the site file, as in imagery.collection=sentinel-2-l2a
land_cover: {}  # likewise; false to do without
reference: null  # an .osm.pbf, a Geofabrik extract or your own polygons; default: ask Overpass
overpass: null  # the URL of another Overpass server
formats: []  # copies of the settlements: geoparquet, geojson, shapefile, kml
out: runs/map  # the folder to write
