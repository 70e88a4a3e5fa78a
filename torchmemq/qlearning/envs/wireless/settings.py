"""Settings of the wireless network."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.errors import InputError

MAX_POINTS_PER_SIDE = 4096
NonNegative = Annotated[float, Field(ge=0)]


class RadioSettings(Named):
    """The settings that all networks share, wherever their stations come from."""

    nt: int = Field(3, le=1000)
    coupling: Literal["aggregate", "cochannel"] = "aggregate"
    handover_cost: NonNegative = 0.0
    mobility: str = "walk"
    candidates: int | None = Field(None, ge=1, le=64)
    threshold_db: float = Field(-45.0, gt=-60, lt=-10)
    alert_db: float | None = Field(None, ge=-200, le=0)
    """In place of ``threshold_db``, for coordination alone. The cost keeps its threshold."""
    arss_bins: int = Field(10, ge=2, le=100)
    ranging_noise_m: NonNegative = 2.0
    path_loss_exponent: float = Field(2.5, ge=1, le=6)
    assumed_exponent: float | None = Field(None, ge=1, le=6)
    """The path-loss exponent that the leader and the beliefs work with, if it is not the true one."""
    power_mw: float = Field(100.0, gt=0)
    sigma: float = Field(1e-3, ge=1e-12)
    modulation_k: float = Field(1.0, gt=0)
    cost: str = "paper"
    cost_weights: tuple[NonNegative, NonNegative, NonNegative] = (1 / 3, 1 / 3, 1 / 3)

    @property
    def walks(self) -> bool:
        """Say whether the TXs follow the paper's random walk."""
        return self.mobility == "walk"

    @model_validator(mode="after")
    def _check_radio(self) -> "RadioSettings":
        if self.nt < 2:
            raise InputError(
                f"env.nt={self.nt}: a TX measures the others, so there must be two. Set env.nt to 2 or more."
            )
        if not any(self.cost_weights):
            raise InputError("env.cost_weights=[0, 0, 0]: every action would be free. Make one weight positive.")
        return self


class PatchySettings(RadioSettings):
    """The settings of networks whose stations may leave points uncovered."""

    outage_cost: NonNegative = 10.0


class WirelessSettings(RadioSettings):
    """A square with stations drawn at random, or given as ``[x, y, radius]`` in metres."""

    name: str = "wireless"
    nb: int = Field(2, ge=1, le=1000)
    size_m: float = Field(100.0, gt=0)
    step_m: float = Field(10.0, gt=0)
    radius_m: tuple[NonNegative, NonNegative] | None = None
    stations: list[tuple[float, float, NonNegative]] | None = Field(None, min_length=1, max_length=1000)

    @model_validator(mode="before")
    @classmethod
    def _count_stations(cls, values: Any) -> Any:
        stations = values.get("stations") if isinstance(values, dict) else None
        if not isinstance(stations, list | tuple) or not stations:
            return values
        for index, station in enumerate(stations):
            if not isinstance(station, list | tuple) or len(station) != 3:
                raise InputError(f"env.stations: station {index} is {station}. Give each as [x, y, radius] in metres.")
        return {**values, "nb": len(stations)}

    @model_validator(mode="after")
    def _check_area(self) -> "WirelessSettings":
        steps = self.size_m / self.step_m
        if steps >= MAX_POINTS_PER_SIDE:
            raise InputError(
                f"env.step_m={self.step_m:g}: a side of env.size_m={self.size_m:g} would have more than "
                f"{MAX_POINTS_PER_SIDE} grid points. Raise env.step_m."
            )
        if abs(steps - round(steps)) > 1e-9 or round(steps) < 1:
            raise InputError(
                f"env.step_m={self.step_m:g}: the step must divide env.size_m={self.size_m:g}. "
                f"Try env.step_m={self.size_m / max(1, round(steps)):.12g}."
            )
        for name in ("nt",) if self.stations else ("nt", "nb"):
            if getattr(self, name) > self.points_per_side**2:
                raise InputError(
                    f"env.{name}={getattr(self, name)}: the grid has only {self.points_per_side**2} distinct points. "
                    f"Lower env.{name} or env.step_m."
                )
        low, high = self.radius_range_m
        if low > high:
            raise InputError(f"env.radius_m=[{low:g}, {high:g}]: give the least radius first.")
        if not self.stations and self.nb == 1 and high * 2**0.5 < self.size_m:
            raise InputError(
                f"env.nb=1: one station of radius at most {high:.1f} m cannot cover a {self.size_m:g} m square. "
                "Raise env.nb, or give env.stations."
            )
        return self

    @property
    def points_per_side(self) -> int:
        return round(self.size_m / self.step_m) + 1

    @property
    def radius_range_m(self) -> tuple[float, float]:
        return self.radius_m or (self.size_m / 3, 2 * self.size_m / 3)
