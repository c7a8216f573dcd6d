# The keys that every command takes.

seed: 0  # the same seed gives the same polygons on one CPU
device: auto  # cpu, cuda, cuda:1 or mps; auto takes a GPU if there is one
tile_size: 512  # pixels; sets memory use, never the result
workers: null  # threads for tiles; default: all cores
cache: null  # default: $EBIA_CACHE, or the user's cache folder
cache_limit_gb: 100  # beyond it, what was used least recently goes when a command ends; null for no limit
scheduler: null  # local, or tcp://HOST:PORT, to run tiles on Dask
downloads: 16  # files fetched from a catalogue at once
max_missing_scenes: null  # go on without up to so many scenes that cannot be downloaded; default: a few dead links
trust_code: false  # true lets a bundle import the network that it names

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${oc.select:out,multirun}
    subdir: ${hydra.job.num}
  job:
    chdir: false
