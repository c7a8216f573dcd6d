"""The `export` command."""

from dataclasses import replace
from pathlib import Path
from typing import Unpack

from ebia_dl.outputs.run import Options, start_run
from ebia_dl.routes.bundle import WORLD


def export(
    checkpoint: str | Path = WORLD, out: str | Path = "runs/export", **options: Unpack[Options]
) -> Path:
    """Write the network of a U-Net's bundle as `model.onnx`.

    The graph takes the `image` of `SiteDataset(site, checkpoint=checkpoint)`, in batches of any number and
    size; a temporal one also takes `seasons` and `mask_valid`. It gives the `probability` of a settlement,
    and those of each `land_cover`.

    Args:
        checkpoint: the folder of a bundle, or the name of one that ships with the package.
        out: the folder to write into.
        **options: the keys of every command, such as `seed`, `device` and `cache`.

    Returns:
        The path of `model.onnx`.

    Raises:
        InputError: if the bundle is no U-Net, or the extra `onnx` is not installed.

    Examples:
        >>> graph = ebia_dl.export("runs/model", "runs/export")
    """
    from ebia_dl.routes.unet.inference.export import write_onnx
    from ebia_dl.routes.unet.models.loading import load_unet

    bundle = load_unet(checkpoint)
    with start_run("export", out, {"checkpoint": checkpoint}, options, writes=["model.onnx"]) as run:
        trusted = replace(bundle, model=bundle.model.trusted(run.runtime.trust_code))
        write_onnx(trusted, run.folder / "model.onnx")
    return run.out / "model.onnx"
