"""A catalogue is asked once in a run, and its last answer serves while it cannot be reached."""

import json
import logging
from collections.abc import Callable
from typing import Any

from ebia_dl.common.atomic import write_json
from ebia_dl.tiling.cache import cache_entry
from ebia_dl.tiling.runtime import Runtime

log = logging.getLogger(__name__)


def fresh_or_last_answer(
    url: str, key: str, ask: Callable[[], object], failures: tuple[type[Exception], ...], runtime: Runtime
) -> Any:
    """What `ask` gives, through JSON. One of `failures` is raised only if no earlier answer is cached."""
    saved = cache_entry(runtime.cache, "searches", f"{key}.json")
    if key not in runtime.session.searches:
        try:
            write_json(saved, ask())
        except failures:
            if not saved.exists():
                raise
            log.warning("The catalogue %s did not answer, so its last answer was used.", url)
        runtime.session.searches.add(key)
    return json.loads(saved.read_text(encoding="utf-8"))
