"""The `cache` command."""

import logging
from typing import Unpack

import pandas as pd

from ebia_dl.config.schema import validate
from ebia_dl.outputs.run import GB, Options, check_options
from ebia_dl.tiling.cache import list_entries, prune

log = logging.getLogger(__name__)


def cache(*, clear: bool = False, **options: Unpack[Options]) -> pd.DataFrame:
    """Show what the cache holds, or clear it.

    Args:
        clear: remove all that no running command needs, the work of interrupted runs included.
        **options: the keys of every command. `cache` names the folder.

    Returns:
        One row for each entry that is left, the least recently used first, with its `kind`, `path`,
        `size_gb`, `last_used` and `in_use`.

    Raises:
        InputError: if a key is unknown, or its value cannot be used.

    Examples:
        >>> ebia_dl.cache().groupby("kind")["size_gb"].sum()
    """
    chosen, clear = check_options(options), validate(bool, clear, "clear")
    folder, entries = chosen.cache_folder, []
    if folder.is_dir():
        if clear:
            log.info("Removed %.2f GB.", sum(entry.size for entry in prune(folder, 0)) / GB)
        entries = list_entries(folder)
    limit = "no limit" if chosen.cache_limit_gb is None else f"a limit of {chosen.cache_limit_gb:g} GB"
    log.info("%s holds %.2f GB, with %s.", folder, sum(entry.size for entry in entries) / GB, limit)
    rows = [
        (entry.kind, entry.path, entry.size / GB, pd.Timestamp.fromtimestamp(entry.last_used), entry.in_use)
        for entry in entries
    ]
    return pd.DataFrame(rows, columns=["kind", "path", "size_gb", "last_used", "in_use"])
