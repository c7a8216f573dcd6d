"""The module that implements each route."""

import importlib
from typing import cast

from ebia_dl.config import ModelConfig
from ebia_dl.routes.protocol import Route

# Imported when needed: the U-Net's libraries take seconds to load.
ROUTE_MODULES = {
    "rf": "rf.route",
    "built_buffer": "rf.buffer",
    "unet": "unet.route",
    "threshold": "threshold.route",
}


def route_for(config: ModelConfig) -> Route:
    return cast(Route, importlib.import_module(f"ebia_dl.routes.{ROUTE_MODULES[config.route]}"))
