"""What an environment must offer for its joint state to be estimated from signal strength."""

from typing import Any, Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class Sensing(Protocol):
    """Knowledge that every TX is assumed to have: the grid, the law of propagation, and a first guess."""

    @property
    def step_m(self) -> float:
        """Return the distance between grid points."""

    @property
    def gain_mw(self) -> Tensor:
        """Return ``[|Δx|, |Δy|]``: what one TX hears of another. Its shape is the grid's."""

    def first_guess(self, offsets: Tensor) -> Tensor:
        """Side information: for each TX, every TX's present position plus one of ``offsets``, kept on the grid.

        Returns:
            ``[run, stream, guessing agent, agent, 2]``.
        """

    def states_at(self, position: Tensor, reported: Tensor) -> Tensor:
        """Return the local states that TXs would have at hypothesised positions.

        Of the ``reported`` local states only the serving station is used, which a TX announces with its action.
        """


@runtime_checkable
class Foreseen(Protocol):
    """Positions and signal strengths that no action changes; see ``coordination.scout``."""

    def foreseen(self) -> Any:
        """Return a copy at this step, which another thread may ``move`` and ``observe``; or ``None``."""


@runtime_checkable
class Neighbourhood(Protocol):
    """TXs that can tell their loudest neighbours apart, and know which stations they can join where they are."""

    @property
    def choices(self) -> tuple[Tensor, Tensor]:
        """Return ``[run, cell, action]``: the station that an action joins (−1 for none), and whether it is valid.

        A cell's local states are consecutive.
        """

    @property
    def serving_slots(self) -> int:
        """Count the serving slots, or 1 without handover.

        A state modulo this number is the action that keeps the serving station.
        """

    def hear_neighbours(self, count: int) -> None:
        """Make observations hold the ``count`` loudest neighbours from now on."""


@runtime_checkable
class Places(Neighbourhood, Protocol):
    """Cells that lie in a plane, so that what is learned in one says something of those nearby."""

    @property
    def points_m(self) -> Tensor:
        """Return the grid's points as ``[cell, 2]``."""
