# Export a stratified sample of changed and stable ground to label.
#
# Example: ebia change_points changes=runs/change out=runs/change_points

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

changes: ???  # the out of ebia change
count: 50  # on each of gained, lost, stable settlement and stable other ground
out: runs/change_points  # the folder to write
