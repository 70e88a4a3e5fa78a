"""A device for machines that have none. Its tensors are the CPU's, with a mark that follows them through torch.

It refuses what a GPU would: a mix of devices, and NumPy's view of its memory. Like Apple's, it has no float64 and no
compressed sparse tensors, and scatters no extremes of int64. Like CUDA in deterministic mode, it has no weighted
``bincount``. It notes each *wait*, where Python needs a result from it, and each copy to or from it.
"""

import sys
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("privateuseone", 0)
"""Of no real kind, or the tensors that the package caches for it would be handed to a test on a real one."""
PACKAGE = str(Path(__file__).parents[1] / "torchmemq")
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__contains__", "__format__", "__repr__"}
READS |= {"equal", "allclose", "is_nonzero"}
SHAPED_BY_VALUES = {"nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount", "coalesce"}
CHECKED = {"linalg_cholesky", "linalg_solve", "linalg_inv", "linalg_eigh", "cholesky_inverse", "multinomial"}
"""These raise errors about values."""
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
TAKE_ONLY_A_SHAPE = {"view_as", "expand_as", "reshape_as"}


class DeviceFault(Exception):
    pass


def _holder(tensor):
    """Views share their storage, and so its mark."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _is_marked(tensor):
    return getattr(_holder(tensor), "is_on_pretend_device", False)


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for part in value if not isinstance(part, int | float) for tensor in _tensors(part)]
    return []


def _marked(result, name):
    for tensor in _tensors(result):
        if tensor.dtype == torch.float64:
            raise DeviceFault(f"{name} gives float64 on the device")
        if tensor.layout == torch.sparse_csr:
            raise DeviceFault(f"{name} gives a compressed sparse tensor on the device")
        _holder(tensor).is_on_pretend_device = True
    return result


def _is_pretended(device):
    return torch.device(device).type == DEVICE.type


def _caller():
    frame = sys._getframe()
    while frame.f_back and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"


class PretendDevice(TorchFunctionMode):
    """``waits`` and ``copies`` list the lines of the package that caused them. A copy to the CPU is in both."""

    def __init__(self):
        super().__init__()
        self.waits, self.copies = [], []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__" and (attribute := function.__self__.__name__) in ("device", "is_cpu"):
            return {"device": DEVICE, "is_cpu": False}[attribute] if _is_marked(args[0]) else function(*args)
        if name in ("to", "cpu"):
            return self._moved(*args, **kwargs) if name == "to" else self._moved(args[0], "cpu")
        if name in ("tensor", "as_tensor", "new_tensor"):
            return self._made_from_data(function, args, kwargs)
        if (device := kwargs.get("device")) is not None:
            made = function(*args, **kwargs | {"device": "cpu"})
            return _marked(made, name) if _is_pretended(device) else made
        given = [args[0]] if name in TAKE_ONLY_A_SHAPE else _tensors([*args, *kwargs.values()])
        if not any(map(_is_marked, given)):
            return function(*args, **kwargs)
        if name == "copy_":
            self._note_copy(_is_marked(args[1]), _is_marked(args[0]))
            return function(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise DeviceFault("NumPy cannot view a tensor on the device")
        if name in INDEXING:
            self._check_indexing(name, *args)
        elif name not in ("_has_compatible_shallow_copy_type", "__set__"):
            self._check_operation(name, given, args, kwargs)
        return _marked(function(*args, **kwargs), name)

    def _note_copy(self, from_device, to_device):
        if from_device != to_device:
            self.copies.append(_caller())
        if from_device and not to_device:
            self.waits.append(_caller())

    def _moved(self, tensor, *args, copy=False, **kwargs):
        was_there = _is_marked(tensor)
        if args and isinstance(args[0], Tensor):
            is_there, dtype = _is_marked(args[0]), args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            is_there = was_there if device is None else _is_pretended(device)
        if was_there and dtype == torch.float64:
            raise DeviceFault("to converts to float64 before it leaves the device")
        self._note_copy(was_there, is_there)
        moved = tensor.to(dtype or tensor.dtype, copy=copy or was_there != is_there)
        return _marked(moved, "to") if is_there else moved

    def _made_from_data(self, function, args, kwargs):
        device, sources = kwargs.pop("device", None), _tensors(args)
        is_there = any(map(_is_marked, sources)) if device is None else _is_pretended(device)
        if isinstance(args[-1], Tensor):
            return self._moved(args[-1], DEVICE if is_there else "cpu", kwargs.get("dtype"))
        self._note_copy(False, is_there)
        made = function(*args, **kwargs, device="cpu").clone()
        return _marked(made, function.__name__) if is_there else made

    def _check_indexing(self, name, tensor, index, value=None, *_):
        """The indices may be on the CPU. Flags, and single numbers, have to be read."""
        indices = _tensors(index)
        if not _is_marked(tensor):
            if any(own.dim() for own in indices if _is_marked(own)):
                raise DeviceFault(f"{name} indexes a CPU tensor with one on the device")
            self._note_copy(True, False)
            return
        if isinstance(value, Tensor) and not _is_marked(value):
            if value.dim() and any(own.dim() for own in indices):
                raise DeviceFault(f"{name} puts CPU values into a tensor on the device")
            self._note_copy(False, True)
        for own in indices:
            if not _is_marked(own):
                self._note_copy(False, True)
            elif own.dtype == torch.bool or not own.dim():
                self.waits.append(_caller())

    def _check_operation(self, name, given, args, kwargs):
        is_in_place = (name.endswith("_") and not name.endswith("__")) or name.startswith("__i")
        if any(own.dim() and not _is_marked(own) for own in given) or (is_in_place and not _is_marked(given[0])):
            raise DeviceFault(f"{name} mixes the CPU and the device")
        if name.startswith("scatter_reduce") and args[0].dtype == torch.int64 and args[4] in ("amin", "amax"):
            raise DeviceFault(f"{name} compares int64 on the device, at {_caller()}")
        if name == "bincount" and len(given) > 1:
            raise DeviceFault(f"bincount has weights on the device, at {_caller()}")
        repeats = args[min(1, len(args) - 1)] if name == "repeat_interleave" else None
        has_open_length = isinstance(repeats, Tensor) and kwargs.get("output_size") is None
        is_search = name == "where" and len(args) + len(kwargs) == 1
        if name in READS or name in SHAPED_BY_VALUES or name in CHECKED or has_open_length or is_search:
            self.waits.append(_caller())
