"""Writing files so that a failure leaves the old one whole, and reading them with clear errors."""

import csv
import errno
import hashlib
import io
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchmemq.core.settings.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

FORMAT = 1
"""The version of every file that is stored, but for these:"""
SPILLED_FORMAT = 2
"""A safetensors file whose header would be too large. Its metadata is the tensor ``#about``, and the tensors whose
names begin with ``NAME/`` are a safetensors file of their own, as the bytes of the tensor ``NAME/#``."""
MAX_HEADER_BYTES = 20 * 10**6
CONFIG, SUMMARY, METRICS, POLICY = "config.json", "summary.json", "metrics.csv", "policy.safetensors"
REPORT, YARDSTICKS, UPDATE = "report.html", "yardsticks.csv", "update.json"
FAILURE = "error.txt"
"""A job of a sweep that fails leaves its message in this file, and the sweep goes on."""


def write_bytes(path: Path, content: bytes) -> None:
    """Write beside the file, flush to disk, then rename."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> InputError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    way_out = "Free some space, and try again." if full else "Choose a folder that you may write to."
    return InputError(f"{path}: cannot be written ({error.strerror}). What was stored before is whole. {way_out}")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_bytes(path, (json.dumps({"format": FORMAT, **content}, indent=1, allow_nan=False) + "\n").encode())


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """The last column is the format's version. Text that a spreadsheet would run gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(_as_text, header), "format"])
    writer.writerows([*map(_as_text, row), FORMAT] for row in rows)
    write_bytes(path, text.getvalue().encode())


def _as_text(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@") else cell


def write_tensors(path: Path, tensors: "dict[str, Tensor]", content: str, about: Mapping[str, Any]) -> None:
    """A safetensors file. Its one metadata entry, ``torchmemq``, is JSON that says which ``content`` it holds."""
    from safetensors.torch import save

    text = json.dumps({"format": FORMAT, "content": content, **about, "digests": _digests(tensors)})
    if len(text) + sum(len(name) + 100 for name in tensors) > MAX_HEADER_BYTES:
        groups: dict[str, dict[str, Tensor]] = {}
        for name, tensor in tensors.items():
            groups.setdefault(name[: name.find("/") + 1], {})[name] = tensor
        tensors = groups.pop("", {}) | {f"{group}#": _as_tensor(save(own)) for group, own in groups.items()}
        tensors["#about"], text = _as_tensor(text.encode()), json.dumps({"format": SPILLED_FORMAT})
    write_bytes(path, save(tensors, {"torchmemq": text}))


def _digests(tensors: "Mapping[str, Tensor]") -> dict[str, str]:
    """One for the tensors of each run, whose names begin with ``NAME/``, and one for any others."""
    import torch

    digests: dict[str, Any] = defaultdict(hashlib.sha256)
    for name, tensor in sorted(tensors.items()):
        digests[name[: name.find("/") + 1]].update(
            tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
        )
    return {group: digest.hexdigest()[:16] for group, digest in digests.items()}


def _as_tensor(content: bytes) -> "Tensor":
    import torch

    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def check_format(path: Path, content: Any, newest: int = FORMAT) -> dict[str, Any]:
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: this file was not written by torchmemq. Give the folder of a run.")
    if version > newest:
        raise InputError(f"{path}: it has format {version}, and this release reads up to {newest}. Upgrade torchmemq.")
    return content


def unreadable(path: Path, error: Exception) -> InputError:
    if not path.exists():
        return InputError(f"{path}: there is no such file. Give the folder of a run.")
    cause = error.strerror if isinstance(error, OSError) and error.strerror else "it is truncated or of another kind"
    return InputError(f"{path}: cannot be read ({cause}). Restore it from a copy, or train again.")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    return check_format(path, content)


def read_tensors(path: Path, content: str, prefix: str | None = "") -> "tuple[dict[str, Tensor], dict[str, Any]]":
    """The tensors whose names have this prefix, without it, and the metadata. ``None`` reads no tensors."""
    from safetensors import SafetensorError, safe_open
    from safetensors.torch import load

    try:
        with safe_open(path, framework="pt") as file:
            about = check_format(path, json.loads((file.metadata() or {}).get("torchmemq", "null")), SPILLED_FORMAT)
            names = [] if prefix is None else [name for name in list(file.keys()) if name.startswith(prefix)]
            tensors = {name: file.get_tensor(name).clone() for name in names if name != "#about"}
            if about["format"] == SPILLED_FORMAT:
                about = json.loads(file.get_tensor("#about").numpy().tobytes())
                for name in (name for name in names if name.endswith("/#")):
                    tensors |= load(tensors.pop(name).numpy().tobytes())
    except InputError:
        raise
    except (OSError, ValueError, SafetensorError) as error:
        raise unreadable(path, error) from None
    # Files of earlier releases have no digests.
    digests = about.pop("digests", {})
    if prefix in ("", *digests) and any(digests.get(group, own) != own for group, own in _digests(tensors).items()):
        raise InputError(
            f"{path}: it is damaged, as its content does not match its digest. Restore it, or train again."
        )
    tensors = {name.removeprefix(prefix or ""): tensor for name, tensor in tensors.items()}
    if about.get("content") != content:
        raise InputError(f"{path}: it holds a {about.get('content')}, not a {content}. Restore the right file.")
    return tensors, about
