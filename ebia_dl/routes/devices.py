"""What differs between CUDA, MPS and the CPU."""

import logging
from collections.abc import Callable
from typing import TypeVar

import torch

from ebia_dl.support.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")


def choose_device(name: str) -> str:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if name == "auto":
        return next(kind for kind, there in available.items() if there)
    kind, _, number = name.partition(":")
    if not available[kind] or (kind == "cuda" and int(number or 0) >= torch.cuda.device_count()):
        raise InputError(f"device: torch finds no '{name}' on this machine. Use device=auto or device=cpu.")
    return name


def fast_dtype(device: str) -> torch.dtype:
    """Half precision where the hardware has it; emulated, it is slower than float32."""
    if device.startswith("cuda"):
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)():
        return torch.bfloat16
    return torch.float32


def is_out_of_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error)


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
