"""The configs and model bundles that ship with the package."""

from pathlib import Path


def resource_path(name: str) -> Path:
    """`configs` or `checkpoints`: beside the package in a checkout, inside it in a wheel."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name
