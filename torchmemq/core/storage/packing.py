"""Makes tensors small for storage, without loss.

A large tensor that mostly holds one value becomes ``name#shape``, ``name#fill``, ``name#index`` and ``name#values``.
Other large int64 tensors whose values fit in 32 bits become ``name#int32``.
"""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

LARGE = 2**18


def pack(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Contiguous copies on the CPU. Each table of a stack has its own fill value, as agents have their own start."""
    packed: dict[str, Tensor] = {}
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu()
        if tensor.numel() >= LARGE and tensor.dtype != torch.bool:
            rows = tensor.reshape(-1, tensor.shape[-2:].numel() if tensor.dim() > 2 else tensor.shape[-1])
            fill = rows[:, :: max(1, rows.shape[1] // 101) | 1].mode(-1, keepdim=True).values
            differs = rows != fill
            if int(differs.count_nonzero()) + len(rows) < tensor.numel() // 4:
                index = differs.flatten().nonzero()[:, 0]
                parts = {
                    "shape": torch.tensor(tensor.shape),
                    "fill": fill,
                    "index": index,
                    "values": rows.flatten()[index],
                }
                packed |= {f"{name}#{part}": value.contiguous() for part, value in parts.items()}
                continue
            if tensor.dtype == torch.long and torch.equal(narrow := tensor.int().contiguous(), tensor):
                packed[f"{name}#int32"] = narrow
                continue
        packed[name] = tensor.clone(memory_format=torch.contiguous_format)
    return packed


def unpack(packed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    tensors = {name: tensor for name, tensor in packed.items() if "#" not in name}
    tensors |= {
        name.removesuffix("#int32"): tensor.long() for name, tensor in packed.items() if name.endswith("#int32")
    }
    for name in (key.removesuffix("#shape") for key in packed if key.endswith("#shape")):
        shape, fill = torch.Size(packed[f"{name}#shape"].tolist()), packed[f"{name}#fill"]
        flat = fill.repeat(1, shape.numel() // len(fill)).flatten()
        flat[packed[f"{name}#index"]] = packed[f"{name}#values"]
        tensors[name] = flat.view(shape)
    return tensors


def text_tensor(lines: Iterable[str]) -> Tensor:
    return torch.tensor(list("\n".join(lines).encode(errors="replace")), dtype=torch.uint8)


def tensor_text(tensor: Tensor) -> list[str]:
    return bytes(tensor.tolist()).decode().split("\n")
