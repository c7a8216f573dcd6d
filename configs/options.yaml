# The keys that every command takes.

seed: 0  # for all random choices; the same seed gives the same polygons on one CPU
device: auto  # cpu, cuda, cuda:1 or mps; auto takes a GPU if there is one
tile_size: 512  # in pixels; smaller tiles need less memory, and give the same result
workers: null  # how many tiles are computed at once; by default one on each core
cache: null  # where slow results are kept; by default $EBIA_CACHE, or your system's cache folder
cache_limit_gb: 100  # when a command ends, the cache is trimmed to this size; null for no limit
scheduler: null  # local, or tcp://HOST:PORT, to compute the tiles on a Dask cluster
downloads: 16  # how many files are downloaded at once
max_missing_scenes: null  # how many scenes may fail to download; by default three, or a tenth of them
trust_code: false  # true lets a trained model import the Python class that it names

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${oc.select:out,multirun}
    subdir: ${hydra.job.num}
  job:
    chdir: false
