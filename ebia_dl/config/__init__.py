"""Settings as checked dataclasses. Hydra and YAML stop here.

Making one with an unusable value raises a `ValueError` that names the key.
"""

from ebia_dl.config.models import (
    BufferConfig,
    ForestConfig,
    ModelConfig,
    PostprocessConfig,
    ThresholdConfig,
    TrainerConfig,
    UNetConfig,
)
from ebia_dl.config.site import CompositeConfig, LandCover, Outlines, Product, Samples, Site, Source, Zones

__all__ = [
    "BufferConfig",
    "CompositeConfig",
    "ForestConfig",
    "LandCover",
    "ModelConfig",
    "Outlines",
    "PostprocessConfig",
    "Product",
    "Samples",
    "Site",
    "Source",
    "ThresholdConfig",
    "TrainerConfig",
    "UNetConfig",
    "Zones",
]
