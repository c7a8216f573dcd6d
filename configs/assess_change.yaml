# Give the true areas of change, from points that you have labelled.
#
# Example: ebia assess_change changes=runs/change labels=runs/change_points/points.csv

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

changes: ???  # the folder that ebia change wrote
labels: ???  # the file of ebia change_points, with your labels in it
out: runs/assess_change  # the folder to write into
