"""Reads the log that W&B keeps of an offline run."""

import json
import struct
from types import SimpleNamespace

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def records(path):
    """The file is a LevelDB log: records cut into pieces that do not cross blocks."""
    content, at, pieces = path.read_bytes(), HEADER, b""
    while at + HEADER <= len(content):
        if BLOCK - at % BLOCK < HEADER:
            at += BLOCK - at % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, at)
        pieces += content[at + HEADER : at + HEADER + length]
        at += HEADER + length
        if kind in (1, 4):
            yield Record.FromString(pieces)
            pieces = b""


def _items(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def read_run(folder, which=-1):
    found = list(records(path := sorted(folder.glob("wandb/offline-run-*/*.wandb"))[which]))
    run = next(record.run for record in found if record.HasField("run"))
    return SimpleNamespace(
        id=run.run_id,
        name=run.display_name,
        project=run.project,
        group=run.run_group,
        tags=list(run.tags),
        config=_items(run.config.update),
        history=[_items(record.history.item) for record in found if record.HasField("history")],
        summary={
            name: value
            for record in found
            for name, value in (_items(record.history.item) | _items(record.summary.update)).items()
        },
        folder=path.parent,
        exit_code=next(record.exit.exit_code for record in found if record.HasField("exit")),
    )


def read_table(run, name):
    """Its rows, by the names of the columns."""
    table = json.loads((run.folder / "files" / run.summary[f"{name}/path"]).read_text())
    return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
