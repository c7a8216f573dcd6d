# Show what the cache holds, or clear it.
#
# Example: ebia cache clear=true

defaults:
  - options
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

clear: false  # true empties it, except for what a running command needs
