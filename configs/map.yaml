# Map any region from open data: it needs no labels, and learns from good ones.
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
area: null  # in place of bbox: a polygon file, such as of a district
year: null  # the year to map
checkpoint: null  # a model bundle, or world, to skip the training
stac: null  # earth_search (Sentinel-2), or any catalogue's URL; default: the site's, or planetary_computer
imagery: {}  # keys of the site file, as in imagery.collection=sentinel-2-l2a
land_cover: {}  # likewise; false to do without
reference: null  # your own polygons, an .osm.pbf, or footprints as reference.buildings=FILE; false for none
overpass: null  # the URL of another Overpass server
overture: true  # where OpenStreetMap is poor, learn from Overture's buildings; false, or another catalogue's URL
train_year: null  # learn from the imagery of this year; default: year, or a recent one if that is long past
dry_run: false  # stop after saying what would be downloaded
formats: []  # copies of the settlements: geoparquet, geojson, shapefile, kml
out: runs/map  # the folder to write
