"""What makes two runs be of one problem, and two rows of one drive: the settings, and the content of the inputs.

It all follows from a run's ``config.json``, so it holds for the runs of earlier releases too.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchmemq.core.settings.base import flatten
from torchmemq.core.settings.migration import completed

OF_THE_PROBLEM = ("env.", "gamma", "trainer.steps", "trainer.streams", "evaluation.states")
"""The settings that runs must share to be compared. Those of the trainer are the budget of samples."""
CONTENT = "content:"
_DIGITS = 12


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:_DIGITS]


def _is_named_by(file: str, setting: str) -> bool:
    """The setting is that file, a folder above it, or a pattern that it matches."""
    if not os.path.isabs(setting):
        return False
    folder, is_deep, _ = setting.partition("**")
    return Path(file).is_relative_to(folder if is_deep else setting) or Path(file).match(setting)


def inputs_of(record: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """The digests of the files that were read, by the setting that names them. ``env.inputs`` has any others."""
    named = {
        name: {file: digest for file, digest in record["inputs"].items() if _is_named_by(file, value)}
        for name, value in flatten(record["settings"]["env"], "env.").items()
        if isinstance(value, str)
    }
    taken = {file for files in named.values() for file in files}
    named["env.inputs"] = {file: digest for file, digest in record["inputs"].items() if file not in taken}
    return {name: files for name, files in named.items() if files}


def contents_of(record: Mapping[str, Any]) -> dict[str, str]:
    """One digest for each setting that names files. Their names and places have no part in it."""
    return {name: digest_of(sorted(files.values())) for name, files in inputs_of(record).items()}


def settings_of(record: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted name, with each path replaced by its content, and with the problem's ``model``."""
    settings = flatten(completed(record["settings"]))
    for of_the_reader in ("env.mask_form", "env.exact_integers"):
        settings.pop(of_the_reader, None)
    contents = {name: CONTENT + digest for name, digest in contents_of(record).items()}
    return settings | contents | {"env.model": record.get("model") or None}


def problem_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The part of ``settings_of`` that is the problem. A setting that a release did not have equals one left at null."""
    return {name: value for name, value in settings.items() if name.startswith(OF_THE_PROBLEM) and value is not None}


def problem_id(record: Mapping[str, Any]) -> str:
    return digest_of(problem_of(settings_of(record)))


class Units:
    """A drive's name begins with that of its file. Its identity has the file's digest in that place."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self._digests: dict[str, str] = {}
        for files in inputs_of(record).values():
            root = os.path.commonpath([Path(file).parent for file in files])
            self._digests |= {os.path.relpath(file, root): digest for file, digest in files.items()}

    def of(self, drive: str) -> str:
        name = drive.removeprefix("'").removeprefix("with ")
        for end in (len(name), *reversed([at for at, letter in enumerate(name) if letter in ",: "])):
            if digest := self._digests.get(name[:end]):
                return digest + name[end:]
        return drive
