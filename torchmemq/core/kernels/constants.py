"""Small tensors that never change. Each is copied to a device once, and not at every step."""

import functools
from typing import Any

import torch
from torch import Tensor


@functools.lru_cache(256, typed=True)
def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """It is shared, so it must not be changed."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
