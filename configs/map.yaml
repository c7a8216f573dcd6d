# Download imagery and labels for a box, learn from them, and map it.
#
# Example: ebia map bbox=[5.5,51.85,5.85,52.05] year=2020 out=runs/map

defaults:
  - options
  - site: null  # in place of bbox and year: a site file, or a name in configs/site/
  - model: unet  # unet, unet_temporal, rf, rf_all_labels, rf_paper, built_buffer or threshold
  - trainer: default  # how long the U-Net trains: quick, default, gpu or ddp; or trainer.max_steps=500
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

bbox: null  # [west,south,east,north] in degrees
area: null  # in place of bbox: a polygon file, such as of a district
year: null  # the year to map
checkpoint: null  # map with this trained model (a folder, or world), and train nothing
stac: null  # where to download imagery: earth_search (Sentinel-2), or an address; by default the site's, or planetary_computer
imagery: {}  # changes which imagery is used, as in imagery.collection=sentinel-2-l2a
land_cover: {}  # changes which land cover is learnt from, as in land_cover.path=a.tif; false for none
reference: null  # what to learn from: your polygons, an .osm.pbf, or reference.buildings=FILE; false for nothing
overpass: null  # the address of another server for OpenStreetMap's outlines
overture: true  # use Overture's buildings where OpenStreetMap is poor; false never does; or give another catalogue's address
train_year: null  # learn from the imagery of this year; by default the mapped year, or a recent one if that is long ago
dry_run: false  # true only says what would be downloaded
formats: []  # also save the settlements as geoparquet, geojson, shapefile or kml
zones: null  # a file of districts, to sum by in zones.csv; or zones.path=FILE zones.column=NAME
out: runs/map  # the folder to write into
