"""The wireless network on a user's own stations, and optionally on recorded movement."""

import logging
import math
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy.spatial import KDTree
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.inputs.dialect import Dialect, FileSettings
from torchmemq.core.settings.base import FilePath
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.packing import text_tensor
from torchmemq.qlearning.envs.wireless.grid import Grid
from torchmemq.qlearning.envs.wireless.mobility import Mobility, Replay
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.envs.wireless.settings import MAX_POINTS_PER_SIDE, PatchySettings
from torchmemq.qlearning.inputs.sites import HOW_TO_CROP, Selection, Sites, read_sites
from torchmemq.qlearning.inputs.traces import Trace, read_trace, trace_files
from torchmemq.qlearning.kernels.radio import received_mw

AIMED_CELLS, MAX_CELLS = 2000, 250_000
FAINTEST_DBM = -60.0
"""Where the ARSS bins begin."""
SAMPLE = Path(__file__).parents[2] / "data" / "sites.csv"
"""Made-up sites, used when no file is given."""
Value = str | int | float


class SitesSettings(PatchySettings, FileSettings):
    name: str = "sites"
    nt: int = Field(6, le=1000)
    coupling: Literal["aggregate", "cochannel"] = "cochannel"
    candidates: int | None = Field(4, ge=1, le=64)
    path: FilePath | None = None
    step_m: float | None = Field(None, ge=0.01)
    radius_m: float | None = Field(None, gt=0)
    margin_m: float | None = Field(None, ge=0)
    trace: FilePath | None = None
    trace_step_s: float | None = Field(None, ge=1e-9)
    trace_together: bool = False
    held_out: float = Field(0.2, gt=0, lt=1)
    centre: tuple[float, float] | None = None
    within_m: float | None = Field(None, gt=0)
    where: dict[str, Value | list[Value]] | None = None

    @model_validator(mode="after")
    def _check_crop(self) -> "SitesSettings":
        if self.centre and not self.within_m:
            raise InputError(f"env.centre={list(self.centre)}: it is the middle of a crop. Give env.within_m too.")
        if [] in (self.where or {}).values():
            raise InputError(f"env.where={self.where}: no site matches an empty list. Give a value.")
        return self

    def selection(self) -> Selection:
        where = (
            (name, wanted if isinstance(wanted, list) else [wanted]) for name, wanted in (self.where or {}).items()
        )
        return Selection(
            tuple((name, tuple(map(str, wanted))) for name, wanted in where),
            self.centre,
            self.within_m,
            not self.radius_m,
        )

    @property
    def walks(self) -> bool:
        return super().walks and self.trace is None


class Survey(NamedTuple):
    """The files, and what follows from them."""

    sites: Sites
    trace: Trace | None
    grid: Grid
    origin_m: NDArray[np.float64]
    """Where grid point (0, 0) is, in the file's frame."""
    radius_m: NDArray[np.float64]


def _round_up(length_m: float) -> float:
    power = 10.0 ** math.floor(math.log10(length_m))
    return next(power * digit for digit in (1, 2, 2.5, 4, 5, 10) if power * digit >= length_m)


def survey(settings: SitesSettings) -> Survey:
    dialect = Dialect.of(settings)
    sites = read_sites(settings.path or SAMPLE, dialect, settings.selection())
    trace = None
    if settings.trace:
        step_s, together = settings.trace_step_s, settings.trace_together
        trace = read_trace(settings.trace, dialect, sites.centre, step_s, together=together)
    distinct = np.unique(sites.position_m, axis=0)
    gaps_m = KDTree(distinct).query(distinct, k=[2])[0] if len(distinct) > 1 else np.array([100.0])
    margin_m = float(np.median(gaps_m)) / 2 if settings.margin_m is None else settings.margin_m
    low, high = distinct.min(0) - margin_m, distinct.max(0) + margin_m
    if trace:
        low, high = np.minimum(low, trace.position_m.min((0, 1))), np.maximum(high, trace.position_m.max((0, 1)))
    step_m = settings.step_m or _round_up(
        max(1.0, math.sqrt(np.prod(high - low) / AIMED_CELLS), (high - low).max() / 500)
    )
    width, height = (math.ceil(side / step_m - 1e-9) + 1 for side in (high - low).tolist())
    grid = Grid(width, height, step_m)
    if grid.cells > MAX_CELLS or max(grid[:2]) > MAX_POINTS_PER_SIDE or grid.cells < settings.nt:
        raise InputError(
            f"env.step_m={step_m:g}: the grid would have {grid.width:,} × {grid.height:,} points. It needs one for each "
            f"TX, and at most {MAX_CELLS:,} in all and {MAX_POINTS_PER_SIDE:,} on a side. Change env.step_m."
        )
    radius_m = np.full(len(sites.names), settings.radius_m or max(2 * step_m, math.ceil(2 * np.quantile(gaps_m, 0.9))))
    return Survey(sites, trace, grid, low, radius_m if settings.radius_m or sites.radius_m is None else sites.radius_m)


def _warn_if_coarse(settings: SitesSettings, step_m: float) -> None:
    heard_mw = float(received_mw(torch.tensor(float(step_m)), settings.path_loss_exponent))
    if heard_mw < 10 ** (FAINTEST_DBM / 10):
        logging.getLogger("torchmemq").warning(
            "env.step_m=%g: TXs one grid step apart hear each other at only %.0f dBm, so they never interfere unless they "
            "share a point. %s",
            step_m,
            10 * math.log10(heard_mw),
            HOW_TO_CROP,
        )


class SiteNetwork(WirelessNetwork):
    """Every run has the same stations."""

    Settings = SitesSettings
    settings: SitesSettings

    @classmethod
    def input_files(cls, settings: Any) -> list[Path]:
        return [*[settings.path] * bool(settings.path), *(trace_files(settings.trace) if settings.trace else ())]

    @classmethod
    def grid_of(cls, settings: Any) -> Grid:
        return survey(settings).grid

    @classmethod
    def station_count(cls, settings: Any) -> int:
        return len(survey(settings).radius_m)

    @classmethod
    def stations_of(cls, settings: Any, batch: Batch) -> Tensor:
        found = survey(settings)
        stations = np.column_stack([found.sites.position_m - found.origin_m, found.radius_m])
        return torch.from_numpy(stations).expand(batch.runs, -1, -1)

    @classmethod
    def announce(cls, settings: Any) -> str:
        sites, trace, (width, height, step_m), _, radius_m = survey(settings)
        where = " around latitude {:.4f}, longitude {:.4f}".format(*sites.centre) if sites.centre else ""
        radii = "–".join(dict.fromkeys(f"{radius:g}" for radius in (radius_m.min(), radius_m.max())))
        moving = (
            f"; {trace.position_m.shape[1]} movers over {len(trace.position_m)} steps of {trace.step_s:g} s"
            if trace
            else ""
        )
        return (
            f"{len(radius_m)} sites{where}: area {(width - 1) * step_m:g} × {(height - 1) * step_m:g} m, "
            f"env.step_m={step_m:g}, radius {radii} m, {cls.describe(settings).actions} candidates at each point{moving}"
        )

    def make_mobility(self) -> Mobility:
        found, settings = survey(self.settings), self.settings
        if self.batch.phase == "training" and self.batch.run_ids[0] == 0:
            _warn_if_coarse(settings, found.grid.step_m)
        if found.trace is None:
            return super().make_mobility()
        if settings.mobility != "walk":
            raise InputError(
                f"env.mobility={settings.mobility}: env.trace already says how the TXs move. Set only one."
            )
        points = torch.from_numpy((found.trace.position_m - found.origin_m) / found.grid.step_m).round().long()
        split, movers = round(len(points) * (1 - settings.held_out)), points.shape[1]
        if movers < settings.nt:
            raise InputError(f"env.nt={settings.nt}: {settings.trace} has only {movers} ids. Lower env.nt.")
        if min(split, len(points) - split) < 2:
            raise InputError(
                f"env.held_out={settings.held_out}: {len(points)} steps are too few to split. Lower env.trace_step_s."
            )
        if (self.scene.station[0, :, 0].cpu()[found.grid.cell(points)] < 0).all():
            raise InputError(f"{settings.trace}: no station covers any of it. Are its two coordinates swapped?")
        return Replay(
            found.grid,
            self.batch,
            settings.nt,
            points[:split] if self.batch.phase.startswith("training") else points[split:],
        )

    def export(self, run: int) -> dict[str, Tensor]:
        found = survey(self.settings)
        names = text_tensor(found.sites.names)
        centre = {"centre_degrees": torch.tensor(found.sites.centre, dtype=torch.float64)} if found.sites.centre else {}
        return super().export(run) | {"origin_m": torch.from_numpy(found.origin_m), "station_names": names, **centre}


ENVIRONMENT = SiteNetwork
