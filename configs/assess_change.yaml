# Give error-adjusted areas of change from labelled points.
#
# Example: ebia assess_change changes=runs/change labels=runs/change_points/points.csv

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

changes: ???  # the out of ebia change, that the points were drawn on
labels: ???  # the labelled file of ebia change_points
out: runs/assess_change  # the folder to write
