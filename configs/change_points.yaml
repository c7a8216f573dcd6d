# Pick random points of changed and unchanged ground, for you to label.
#
# Example: ebia change_points changes=runs/change out=runs/change_points

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

changes: ???  # the folder that ebia change wrote
count: 50  # points for each of four kinds of ground: gained, lost, always settled, never settled
out: runs/change_points  # the folder to write into
