"""How PyTorch gets its memory."""

import os
from pathlib import Path


def ask_for_huge_pages() -> None:
    """Call it before torch is imported. With small pages, a quarter of a CPU's inference is page faults."""
    if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
