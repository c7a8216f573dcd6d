# Find how settlements appeared, grew, merged and vanished over the years.
#
# Example: ebia change bbox=[5.5,51.85,5.85,52.05] years=[1990,2005,2020] out=runs/change

defaults:
  - options
  - site: null  # your site file, or the name of one in configs/site/; site.year=1990 changes one of its keys
  - trainer: default  # how long the U-Net trains: quick, default, gpu or ddp; or trainer.max_steps=500
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

years: []  # two or more, as [1990,2020]
maps: {}  # in place of years: outlines of your own for each, as {1990: a.gpkg, 2020: b.gpkg}
bbox: null  # in place of site: [west,south,east,north] in degrees
area: null  # in place of bbox: a file of polygons, such as a district
stac: null  # where to download imagery, as in ebia map; by default the site's catalogue, or planetary_computer
imagery: {}  # changes which imagery is used, as in imagery.collection=sentinel-2-l2a
checkpoint: null  # map with this trained model (a folder, or world), and train nothing
land_cover: {}  # changes which land cover is learnt from, as in land_cover.path=a.tif; false for none
reference: null  # outlines or footprints to learn from, as in ebia map; false for none
overpass: null  # the address of another server for OpenStreetMap's outlines
overture: true  # use Overture's buildings where OpenStreetMap is poor; false never does; or give another catalogue's address
train_year: null  # learn from the imagery of this year; by default, one that fits the labels
steady: false  # true ignores a settlement that appears, or vanishes, in only one of the years
tolerance: 0.25  # a settlement has grown or shrunk if its area changed by more than this share
zones: null  # a file of districts, to sum by in zones.csv; or zones.path=FILE zones.column=NAME
out: runs/change  # the folder to write into
