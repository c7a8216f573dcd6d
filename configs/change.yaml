# Find how settlements appeared, grew, merged and vanished over the years.
#
# Example: ebia change bbox=[5.5,51.85,5.85,52.05] years=[1990,2005,2020] out=runs/change

defaults:
  - options
  - site: null  # a site file, or a name in configs/site/; site.year=1990 changes one key
  - trainer: default  # quick, default, gpu or ddp; trainer.max_steps=500 changes one key
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

years: ???  # at least two
bbox: null  # in place of site: [west,south,east,north] in degrees
area: null  # or a polygon file
stac: null  # the catalogue, as in ebia map; default: the site's, or planetary_computer
imagery: {}  # keys of the site file, as in imagery.collection=sentinel-2-l2a
checkpoint: null  # a model bundle, or world, to skip the training
land_cover: {}  # to learn from: keys of the site file; false to do without
reference: null  # outlines or footprints to learn from, as in ebia map; false for none
overpass: null  # the URL of another Overpass server
overture: true  # where OpenStreetMap is poor, learn from Overture's buildings; false, or another catalogue's URL
train_year: null  # learn from the imagery of this year; default: one that fits the labels
steady: false  # whatever the evidence, take a settlement that is there, or missing, for one step alone as an error
tolerance: 0.25  # a larger change of area is grown or shrunk
out: runs/change  # the folder to write
