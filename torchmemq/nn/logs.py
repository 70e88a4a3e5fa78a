"""Turns a log as people have it into the arguments of ``update``. A fault names its row and its column."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmemq.core.inputs.column import BLANKS
from torchmemq.core.inputs.names import key_of, name_of
from torchmemq.core.inputs.times import is_numeric, read_dates
from torchmemq.core.settings.base import suggestion
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.log_table import LogTable, open_log, without_settings
from torchmemq.nn.spaces import Array, Space
from torchmemq.nn.transitions import COLUMNS, FLAGS, columns_of, names_of
from torchmemq.qlearning.envs.external.seat import brief
from torchmemq.qlearning.tables.finite_model import LARGEST_COST

ROLES = (*COLUMNS, "cost", "episode", "time", "mask", "next_mask")
_FLAG_WORDS = {"true": 1, "yes": 1, "1": 1, "false": 0, "no": 0, "0": 0}


class Log(NamedTuple):
    columns: dict[str, Any]
    """The arguments of ``update``."""
    episode: Array | None = None
    """Each sample's episode, if the log says so. The samples of one then follow each other."""
    labels: tuple[str, ...] = ()
    """The user's headings for the parts of an observation, and last for the action."""


def read_log(source: Any, columns: Any, observations: Space, actions: Space) -> Log:
    """Read a path or a table. ``columns`` gives the user's heading for a role, or a list with one for each part."""
    is_file = isinstance(source, str | os.PathLike)
    if (
        columns is None
        and not is_file
        and ("next_observation" in (names := names_of(source)) or "episode" not in names)
    ):
        log = Log(columns_of(source), _episodes(source["episode"]) if "episode" in names else None)
        _warn_of_unread(names)
        return log
    headings, ends = _checked_columns({} if columns is None else columns)
    needed = ["observation", "action", "cost" if "cost" in headings else "reward"]
    by_default = [role for role in (*COLUMNS, "episode", "mask", "next_mask") if role not in headings]
    headings = {role: [role] for role in needed} | headings
    with without_settings():
        table = open_log(source, [name for names in headings.values() for name in names], by_default)
        if columns is None:
            _warn_of_unread(table.given_headings)
        headings = {role: [role] for role in by_default if role in table.parts} | headings
        roles = {role: [part for name in names for part in table.parts[name]] for role, names in headings.items()}
        return _Reader(table, roles, ends, observations, actions).log()


def _warn_of_unread(headings: Sequence[Any]) -> None:
    """Name what a log holds beside the roles, unless the user has chosen the columns. ``truncated`` changes no sample."""
    known = {key_of(role) for role in (*COLUMNS, "episode", "mask", "next_mask", "truncated", "index")} | {""}
    if unread := [str(heading) for heading in headings if key_of(str(heading)) not in known]:
        message = f"The log has {', '.join(unread)[:300]}, which is not read. Give columns=... to choose what is."
        warnings.warn(message, stacklevel=2)


def _episodes(column: Any) -> Array | None:
    """Number the episodes of a table that ``fit`` takes as it is, if each has its rows together."""
    given = np.ravel(column.cpu() if isinstance(column, Tensor) else column).astype(str)
    episode = np.append(0, given[1:] != given[:-1]).cumsum()
    return episode if episode[-1] + 1 == len(set(given.tolist())) else None


def _checked_columns(columns: Any) -> tuple[dict[str, list[str]], bool | None]:
    """Return the headings of each role, and ``terminated`` if it is one flag for all episodes."""
    if not isinstance(columns, Mapping):
        raise InputError(
            f'columns={brief(columns)}: give a dict from roles to headings, such as {{"action": "order"}}.'
        )
    headings, ends = {}, None
    for role, given in columns.items():
        if role not in ROLES:
            raise InputError(f"columns has the key {role!r}, which is no role. {suggestion(str(role), list(ROLES))}")
        names = given if isinstance(given, list | tuple) else [given]
        if role == "terminated" and isinstance(given, FLAGS):
            ends = bool(given)
        elif names and all(isinstance(name, str | int) for name in names):
            headings[role] = list(map(str, names))
        else:
            raise InputError(f"columns[{role!r}]={brief(given)}: give a heading, or a list of headings.")
    if {"reward", "cost"} <= headings.keys():
        raise InputError("columns has both a reward and a cost. Give one of them.")
    return headings, ends


class _Reader:
    def __init__(
        self, table: LogTable, roles: dict[str, list[str]], ends: bool | None, observations: Space, actions: Space
    ) -> None:
        self._table, self._roles, self._ends = table, roles, ends
        self._observations, self._actions = observations, actions
        if not {"next_observation", "episode"} & roles.keys():
            raise InputError(
                f"{table.path} has neither next_observation nor episode. Name one of them in columns. "
                'If all rows are one episode, give columns={"episode": ...} a column that never changes.'
            )
        if ends is None and "terminated" not in roles:
            raise InputError(
                f'{table.path} lacks terminated. Name its column, or give columns={{"terminated": False}} if the episodes '
                "were only cut short, and True if each came to its end."
            )
        of_observations = dict.fromkeys(("observation", "next_observation"), math.prod(observations.shape))
        widths = of_observations | {"action": math.prod(actions.shape), "mask": actions.size, "next_mask": actions.size}
        for role, names in roles.items():
            if role != "episode" and len(names) != widths.get(role, 1):
                raise InputError(f"{role} has the columns {brief(names)}, and needs {widths.get(role, 1)}.")

    def log(self) -> Log:
        order, episode = self._in_order()
        has_next = "next_observation" in self._roles
        is_last = np.ones(len(order), bool) if episode is None else np.append(np.diff(episode) != 0, True)
        # An episode may end in a row that holds only its last observation.
        is_step = ~(is_last & self._is_blank(self._roles["action"][0])[order]) | has_next
        rows, following = order[is_step], np.roll(order, -1)[is_step]
        is_last_step = (is_last | np.roll(~is_step, -1))[is_step]
        if "terminated" in self._roles and self._ends is None:
            terminated = self._flags("terminated", rows)[:, 0]
        else:
            terminated = is_last_step & bool(self._ends)

        goes_on = ~terminated & (has_next | ~is_last[is_step])
        reached = rows if has_next else following
        columns = {
            "observation": self._elements("observation", self._observations, rows),
            "action": self._elements("action", self._actions, rows),
            "reward": self._rewards(rows),
            "terminated": terminated,
        }
        columns["next_observation"] = columns["observation"].copy()
        next_role = "next_observation" if has_next else "observation"
        columns["next_observation"][goes_on] = self._elements(next_role, self._observations, reached[goes_on])
        columns |= {role: self._masks(role, rows) for role in ("mask", "next_mask") if role in self._roles}

        is_sample = goes_on | terminated
        if not is_sample.any():
            raise InputError(f"{self._table.path}: no episode has a second row, so there is no step. Check its column.")
        labels = (*self._roles["observation"], ", ".join(self._roles["action"]))
        episode = None if episode is None else episode[is_step][is_sample]
        return Log({role: column[is_sample] for role, column in columns.items()}, episode, labels)

    def _in_order(self) -> tuple[Array, Array | None]:
        """Return the rows by episode and by time, and the episode of each. Episodes are numbered as they first appear."""
        rows = np.arange(len(self._table.lines))
        keys = [self._codes(name) for name in self._roles.get("episode", ())]
        episode = np.unique(np.stack(keys, -1), axis=0, return_inverse=True)[1].ravel() if keys else 0 * rows
        time = self._times(*self._roles["time"]) if "time" in self._roles else rows
        order = np.lexsort((time, episode))
        if keys and (is_repeated := (np.diff(episode[order]) == 0) & (np.diff(time[order]) == 0)).any():
            problem = "Its episode has that time twice. Remove a row, or name a finer column as the time."
            raise self._table.fault(int(order[1:][is_repeated].min()), self._roles["time"][0], problem)
        return order, episode[order] if keys else None

    def _is_blank(self, name: str) -> Array:
        return self._table.cells[name].mapped(lambda cell: cell.casefold() in (*BLANKS, "<na>"), bool)

    def _refuse(self, name: str, rows: Array, is_wrong: Array, problem: str) -> None:
        if is_wrong.any():
            raise self._table.fault(int(rows[is_wrong].min()), name, problem)

    def _codes(self, name: str) -> Array:
        cells, numbers = self._table.cells[name], dict[str, int]()
        is_missing = cells.mapped(lambda cell: cell in ("", "nan", "<NA>"), bool)
        self._refuse(name, np.arange(len(cells)), is_missing, "Give each row its episode.")
        return cells.mapped(lambda cell: numbers.setdefault(name_of(cell), len(numbers)), np.int64)

    def _times(self, name: str) -> Array:
        return self._table.numbers([name])[name] if is_numeric(self._table, name) else read_dates(self._table, name)

    def _numbers(self, name: str, rows: Array) -> Array:
        """Read a column in some rows, where it must have no blank. The words true and false are 1 and 0."""
        cells = self._table.cells[name]
        if not cells.holds_numbers and any(
            cell.casefold() in ("true", "false", "yes", "no") for cell in cells.distinct
        ):
            values = cells.mapped(lambda cell: _FLAG_WORDS.get(cell.casefold(), np.nan), np.float64)[rows]
        else:
            values = self._table.numbers([name], optional=[name])[name][rows]
        self._refuse(name, rows, np.isnan(values), "Give a value that can be read as a number, or remove the row.")
        return values

    def _elements(self, role: str, space: Space, rows: Array) -> Array:
        parts = np.stack([self._numbers(name, rows) for name in self._roles[role]], -1)
        for name, is_outside, span in zip(self._roles[role], space.outside(list(parts.T)), space.ranges(), strict=True):
            self._refuse(name, rows, is_outside, f"It is outside its space, {span}.")
        return parts.reshape(-1, *space.shape)

    def _rewards(self, rows: Array) -> Array:
        (name,), sign = (self._roles["cost"], -1) if "cost" in self._roles else (self._roles["reward"], 1)
        values = self._numbers(name, rows)
        self._refuse(name, rows, np.abs(values) > LARGEST_COST, f"It must be within ±{LARGEST_COST:g}.")
        return sign * values

    def _flags(self, role: str, rows: Array) -> Array:
        flags = np.stack([self._numbers(name, rows) for name in self._roles[role]], -1)
        for name, column in zip(self._roles[role], flags.T, strict=True):
            self._refuse(name, rows, (column != 0) & (column != 1), "It must be true or false, or 1 or 0.")
        return np.asarray(flags == 1)

    def _masks(self, role: str, rows: Array) -> Array:
        flags = self._flags(role, rows)
        if role == "mask":
            self._refuse(
                self._roles[role][0], rows, np.asarray(~flags.any(-1)), "This row's mask must allow an action."
            )
        return flags
