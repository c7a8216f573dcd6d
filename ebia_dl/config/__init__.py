"""Settings as checked dataclasses. Hydra and YAML stop here."""

from ebia_dl.config.models import (
    BufferConfig,
    ForestConfig,
    ModelConfig,
    PostprocessConfig,
    ThresholdConfig,
    TrainerConfig,
    UNetConfig,
)
from ebia_dl.config.site import CompositeConfig, LandCover, Outlines, Product, Samples, Site, Source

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
]
