"""Reading `.npy` files from several threads."""

import threading
from pathlib import Path

import numpy as np

from ebia_dl.common.arrays import Array

# NumPy reads a header with Python's parser, which in Python 3.11.7 fails now and then if two threads use it.
_parser_lock = threading.Lock()


def memory_mapped(path: Path) -> Array:
    with _parser_lock:
        return np.asarray(np.load(path, mmap_mode="r"))
