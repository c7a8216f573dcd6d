"""Map rural settlements as whole entities from Landsat time series.

The public API is what this module exports, and the settings in `ebia_dl.config`. Each command of `ebia`
is a function here, with the same keys. The classes are for use with torchgeo and Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ebia_dl.errors import InputError

if TYPE_CHECKING:
    from ebia_dl.config.site_file import load_site
    from ebia_dl.routes.unet.data.datamodules import SiteDataModule
    from ebia_dl.routes.unet.data.datasets import SiteDataset
    from ebia_dl.routes.unet.data.samplers import SettlementSampler
    from ebia_dl.routes.unet.training.task import SettlementTask
    from ebia_dl.workflows.arrays import open_composite, open_probability, plot_map
    from ebia_dl.workflows.assessment import assess, points
    from ebia_dl.workflows.cache import cache
    from ebia_dl.workflows.change import change
    from ebia_dl.workflows.change_assessment import assess_change, change_points
    from ebia_dl.workflows.check_device import check_device
    from ebia_dl.workflows.compare import compare
    from ebia_dl.workflows.demo import demo
    from ebia_dl.workflows.evaluate import evaluate
    from ebia_dl.workflows.export import export
    from ebia_dl.workflows.inspect import inspect
    from ebia_dl.workflows.landscapes import landscapes
    from ebia_dl.workflows.map_region import map_region
    from ebia_dl.workflows.predict import predict
    from ebia_dl.workflows.prepare import prepare
    from ebia_dl.workflows.pretrain import pretrain
    from ebia_dl.workflows.sample import sample
    from ebia_dl.workflows.train import train

__all__ = [
    "InputError",
    "SettlementSampler",
    "SettlementTask",
    "SiteDataModule",
    "SiteDataset",
    "assess",
    "assess_change",
    "cache",
    "change",
    "change_points",
    "check_device",
    "compare",
    "demo",
    "evaluate",
    "export",
    "inspect",
    "landscapes",
    "load_site",
    "map_region",
    "open_composite",
    "open_probability",
    "plot_map",
    "points",
    "predict",
    "prepare",
    "pretrain",
    "sample",
    "train",
]

_MODULES = {
    "SettlementSampler": "routes.unet.data.samplers",
    "SettlementTask": "routes.unet.training.task",
    "SiteDataModule": "routes.unet.data.datamodules",
    "SiteDataset": "routes.unet.data.datasets",
    "load_site": "config.site_file",
    "open_composite": "workflows.arrays",
    "open_probability": "workflows.arrays",
    "plot_map": "workflows.arrays",
    "assess": "workflows.assessment",
    "points": "workflows.assessment",
    "assess_change": "workflows.change_assessment",
    "change_points": "workflows.change_assessment",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Each loads on first use, so that `ebia --help` does not wait for its libraries."""
        if name not in __all__:
            raise AttributeError(f"module 'ebia_dl' has no attribute '{name}'")
        return getattr(import_module(f"ebia_dl.{_MODULES.get(name, f'workflows.{name}')}"), name)

    def __dir__() -> list[str]:
        return __all__
