import gc
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
from builders import GRID


def test_a_tile_is_read_though_another_thread_cuts_in_while_its_header_is_parsed(runtime):
    stored = runtime.compute("ones", "key", GRID, lambda tile: np.ones(tile.shape))
    own_thread, others = threading.current_thread(), []

    def cut_in(*_):
        caller = traceback.extract_stack(limit=2)[0]
        if threading.current_thread() is own_thread and caller.name == "parse":
            others.append(pool.submit(stored.read, GRID.window))
            wait(others[-1:], timeout=0.02)

    usual = gc.get_threshold()
    with ThreadPoolExecutor(1) as pool:
        gc.callbacks.append(cut_in)
        gc.set_threshold(1)
        try:
            values = stored.read(GRID.window)
        finally:
            gc.set_threshold(*usual)
            gc.callbacks.remove(cut_in)
    assert all((each == 1).all() for each in (values, *(other.result() for other in others)))
