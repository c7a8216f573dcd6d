"""What differs between CUDA, MPS and the CPU."""

import logging
import os
import subprocess
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from ebia_dl.errors import InputError
from ebia_dl.tiling.console import ONCE

log = logging.getLogger(__name__)

T = TypeVar("T")

_OTHER_BUILD = "Install a build of torch that supports it (for a V100 or GTX 10xx, torch 2.14 for CUDA 12.6)"

# Tiles are read on many threads, which take turns on the device: MPS is not safe for threads.
device_lock = threading.Lock()


def choose_device(name: str) -> str:
    """The device that `name` stands for. `auto` is the first of CUDA, MPS and the CPU that works."""
    with warnings.catch_warnings(record=True, action="always") as complaints:  # of an old driver
        has_cuda = torch.cuda.is_available()
    available = {"cuda": has_cuda, "mps": torch.backends.mps.is_available(), "cpu": True}
    idle = None if has_cuda else _why_gpu_is_idle([str(each.message) for each in complaints])
    if name == "auto":
        if idle:
            log.warning("This machine has an NVIDIA GPU, which is not used: %s", idle)
        for kind in ("cuda", "mps"):
            if not available[kind]:
                continue
            if not (fault := _fault_of(kind)):
                return kind
            log.warning("%s, so it is not used. %s.", fault, _OTHER_BUILD)
        return "cpu"
    kind, _, number = name.partition(":")
    if kind == "cuda" and idle:
        raise InputError(f"device: this machine's NVIDIA GPU cannot be used: {idle}")
    if not available[kind] or (kind == "cuda" and int(number or 0) >= torch.cuda.device_count()):
        raise InputError(f"device: torch finds no '{name}' on this machine. Use device=auto or device=cpu.")
    if fault := _fault_of(name):
        raise InputError(f"device: {fault}. {_OTHER_BUILD}, or use device=cpu.")
    return name


def _why_gpu_is_idle(complaints: Sequence[str]) -> str | None:
    """Why torch sees no CUDA, with the remedy; None if there is no NVIDIA GPU, or the user has hidden it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not (complaints or _has_nvidia_gpu()):
        return None
    if torch.version.cuda is None and not complaints:
        return (
            f"torch {torch.__version__} is built without CUDA. Install a CUDA build, as "
            "pytorch.org/get-started says, or give device=cpu."
        )
    said = f" ({complaints[0].partition('. ')[0][:160]})" if complaints else ""
    return (
        f"torch {torch.__version__} cannot start CUDA {torch.version.cuda or ''} on its driver{said}. Update "
        "the NVIDIA driver, install a build of torch for an older CUDA, or give device=cpu."
    )


def _has_nvidia_gpu() -> bool:
    """By the driver's own tool. A cluster's nodes often have it without a GPU, and it then lists none."""
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=10, check=False).stdout
    except (OSError, subprocess.TimeoutExpired):
        return Path("/dev/nvidia0").exists()
    return b"GPU 0" in listed or b"version mismatch" in listed


def _fault_of(device: str) -> str | None:
    """Why `device` cannot compute, if so. torch also lists GPUs that it was built without kernels for."""
    try:
        image = torch.ones(1, 8, 8, 8, device=device)
        (functional.conv2d(image, image) @ image[..., :1, :1]).sum().item()
    except RuntimeError as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        return f"torch {torch.__version__} cannot compute on '{device}' ({reason})"
    return None


def device_label(device: str) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.startswith("cuda") else device


def fast_dtype(device: str) -> torch.dtype:
    """Half precision where the hardware has it; emulated, it is slower than float32."""
    if device.startswith("cuda"):
        with torch.cuda.device(device):
            native = torch.cuda.is_bf16_supported(including_emulation=False)
        if native:
            return torch.bfloat16
        # These cards have no tensor cores, and give NaN in float16.
        return torch.float32 if "GTX 16" in torch.cuda.get_device_name(device) else torch.float16
    if device == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)():
        return torch.bfloat16
    return torch.float32


def finite_result(forward: Callable[[torch.dtype], Tensor], dtype: torch.dtype) -> Tensor:
    """`forward` in `dtype`; or, if that gives NaN, which would pass for a cloud, again in float32."""
    if (result := forward(dtype)).isfinite().all():
        return result
    if dtype == torch.float32:
        raise InputError("The network gives no numbers. Run 'ebia check_device', or train the model again.")
    log.info("Half precision fails on some pixels, which are computed again in float32.", extra=ONCE)
    return finite_result(forward, torch.float32)


def fast_memory_format(device: torch.device) -> torch.memory_format:
    """Channels-last, but not on MPS, where batch norm then gives wrong gradients (pytorch#175189)."""
    return torch.contiguous_format if device.type == "mps" else torch.channels_last


def free_memory(device: torch.device) -> int:
    """Bytes of a GPU's own memory. MPS has none: it shares the CPU's."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0


def is_out_of_memory(error: BaseException) -> bool:
    # MPS, NCCL, cuBLAS and cuDNN each say so in a plain RuntimeError.
    said = isinstance(error, RuntimeError) and any(w in str(error) for w in ("out of memory", "ALLOC_FAILED"))
    return said or isinstance(error, torch.OutOfMemoryError)


def in_batches(function: Callable[[slice], T], count: int, size: int) -> list[T]:
    """`function` of each batch of `count` items. Batches are halved while memory runs out."""
    results, start = [], 0
    while start < count:
        try:
            results.append(function(slice(start, start + size)))
            start += size
        except RuntimeError as error:
            if (size := min(size, count - start) // 2) == 0 or not is_out_of_memory(error):
                raise
            log.warning("The device ran out of memory, so batches are now of %d.", size)
    return results
