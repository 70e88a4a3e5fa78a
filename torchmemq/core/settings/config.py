"""Typed settings and their checks. Algorithms and environments keep their own settings beside their code."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from torchmemq.core.settings import registry
from torchmemq.core.settings.base import Named, Settings, flatten, one_of, parse
from torchmemq.core.settings.errors import InputError

GAMMA, LARGEST_DISCOUNT = 0.95, 0.9999
OPEN_COUSINS = ("weighting", "orders", "models")
"""At ``None``, these are left to the algorithm."""
Auto = Literal["auto"]
Order = Annotated[int, Field(le=64)]


def about_rounding(discount: float) -> str:
    return (
        f"At a discount of {discount:.10g} the values are {1 / (1 - discount):,.0f} times the costs, and float32 may round away "
        f"the gaps between actions. Lower it to {LARGEST_DISCOUNT} or less."
    )


class LearningSettings(Settings):
    """How tables are filled. A setting left at ``None`` takes the algorithm's tuned value, or else the default here.

    The rate is ``rate·(1 + n/rate_scale)^−rate_power``, where n counts an entry's visits or the steps. ε, or the
    temperature, is ``max(explore_end, explore_start·explore_decay^step)``.
    """

    rate: float = Field(1.0, gt=0, le=1)
    rate_clock: Literal["visits", "steps"] = "visits"
    rate_scale: float = Field(1.0, gt=0)
    rate_power: float = Field(0.8, ge=0, le=1)
    exploration: Literal["epsilon", "boltzmann"] = "epsilon"
    explore_start: float = Field(1.0, ge=0)
    explore_end: float = Field(0.5, ge=0)
    explore_decay: Annotated[float, Field(gt=0, le=1)] | Auto = "auto"
    initial_value: float | Literal["mean_cost"] = "mean_cost"
    joint_table: Annotated[str, one_of("exact", "radio", "context", "none", "auto", "general")] = "auto"
    """The leader, which ``leader=`` sets. ``qlearning/leaders/named.py`` says what the last two names stand for."""
    joint_table_kwargs: dict[str, Any] = Field(default_factory=dict)
    min_visits: int = Field(30, ge=1)
    gamma: float | None = Field(None, ge=0, lt=1)
    """The learner's own discount. Policies are scored at the experiment's ``gamma``, which is also the default."""
    ties: Literal["random", "first"] = "random"
    tuned_for: Literal[
        "auto",
        "aggregate",
        "cochannel",
        "handover",
        "coordination",
        "paper_budget",
        "access",
        "harvesting",
        "scheduling",
    ] = "auto"

    @model_validator(mode="after")
    def _check(self) -> "LearningSettings":
        for name in ("explore_start", "explore_end"):
            if self.exploration == "epsilon" and getattr(self, name) > 1:
                raise InputError(
                    f"learning.{name}={getattr(self, name)}: ε is at most 1. "
                    "Lower it, or set learning.exploration=boltzmann to make it a temperature."
                )
        return self


class CousinSettings(Settings):
    """MEMQ: the cousins, the planning on the buffer, and the ensemble."""

    orders: list[list[Order]] | list[Order] = Field(default_factory=lambda: [[2], [3], [5]])
    models: list[str | dict[str, Any]] = Field(default_factory=list, max_length=32)
    """More cousins, each a name, or a dict of its ``name`` and its arguments."""
    twins: list[dict[str, Any]] = Field(default_factory=list, max_length=32)
    """For each simulator, the settings of ``env`` that it has otherwise."""
    twin_samples: int = Field(100_000, ge=1, le=10**8)
    parts: list[Annotated[int, Field(ge=1)]] | None = None
    choose_from: list[Annotated[int, Field(ge=2, le=64)]] | None = None
    pilot_share: float = Field(0.1, gt=0, le=1)
    backup: Literal["expected", "sampled"] = "expected"
    updates: float = Field(0.5, ge=0, le=1000)
    replay: float = Field(0.5, ge=0, le=1000)
    pool_actions: bool = True
    common_buffer: bool = True
    weighting: Annotated[str, one_of("evidence", "distance", "jensen_shannon")] = "distance"
    tau: float = Field(1.0, gt=0)
    tau_scale: Annotated[float, Field(gt=0)] | Literal["auto", "never"] = "auto"
    ensemble_scale: Annotated[float, Field(gt=0)] | Auto = "auto"
    refresh_samples: int = Field(128, ge=1)
    """The least number of real samples between two refreshes of the ensemble."""
    grids_m: list[Annotated[float, Field(ge=0.01)]] = Field(default_factory=list, max_length=32)
    """The squares of the coarse cousins."""
    shrink: float = Field(3.0, gt=0)
    """A square that has this many samples keeps half of what they say."""
    passes: int | None = Field(0, ge=0, le=32)
    """On logs: how many of the nearest earlier drives are a step's cousins, in place of the grids. ``None`` chooses."""

    @field_validator("orders")
    @classmethod
    def _check(cls, orders: Any) -> Any:
        nested = _nested(orders)
        if any(order < 2 for own in nested for order in own):
            raise InputError(
                f"cousins.orders={orders}: order 1 is the real environment, which is always there. "
                "Use orders of 2 or more, or cousins=none."
            )
        if len({len(own) for own in nested}) > 1:
            raise InputError(f"cousins.orders={orders}: the lists differ in length. Give every agent as many cousins.")
        return orders

    @field_validator("models")
    @classmethod
    def _check_models(cls, models: Any) -> Any:
        for model in models:
            name = model if isinstance(model, str) else model.get("name")
            if model not in ("structure", "smooth") and not (isinstance(name, str) and ":" in name):
                raise InputError(
                    f"cousins.models has {model}. Give structure, smooth, module:Class, or a dict with that as its name."
                )
        return models

    @model_validator(mode="after")
    def _check_choice(self) -> "CousinSettings":
        if self.choose_from is not None and not 0 < self.count <= len(set(self.choose_from)):
            raise InputError(
                f"cousins.choose_from={self.choose_from}: cousins.orders asks for {self.count} cousins. "
                "Ask for at least one, and list at least as many different orders."
            )
        return self

    @property
    def count(self) -> int:
        """How many of the paper's cousins each agent has."""
        return len(_nested(self.orders)[0])

    @property
    def has_any(self) -> bool:
        """Whether there is a cousin of any kind."""
        return bool(self.count or self.models or self.twins or self.grids_m)

    def has(self, model: str) -> bool:
        return model in self.models

    def orders_by_agent(self, agents: int) -> list[list[int]]:
        """A flat list is every agent's cousins; nested lists are dealt to the agents in turn."""
        nested = _nested(self.orders)
        return [nested[agent % len(nested)] for agent in range(agents)]


def _nested(orders: Any) -> list[list[int]]:
    return orders if orders and isinstance(orders[0], list) else [orders]


class EstimatorSettings(Settings):
    """How the leader comes to know the joint state."""

    name: Annotated[str, one_of("bayes", "reported")] = "bayes"
    kwargs: dict[str, Any] = Field(default_factory=dict)
    merge: bool = True
    """Whether the leader takes each TX's own state from its estimate, or the most confident estimate whole."""
    particles: int = Field(64, ge=1, le=16384)
    restart_steps: int = Field(30, ge=1, le=1000)
    start: Literal["guess", "distance", "uniform"] = "guess"
    guess_radius_m: float = Field(10.0, ge=0)
    spread_db: Annotated[float, Field(ge=0.1)] | Literal["running"] = "running"

    @field_validator("merge", mode="before")
    @classmethod
    def _merges_by_default(cls, merge: Any) -> Any:
        return True if merge is None else merge


class MessageSettings(Settings):
    """What happens to the reports to the leader, and to its orders."""

    loss: float = Field(0.0, ge=0, le=1)
    delay: int = Field(0, ge=0, le=100)


class TrainerSettings(Settings):
    steps: int = Field(1000, ge=1, lt=2**31)
    streams: int = Field(256, ge=1, le=2**16)
    backend: Literal["fused", "torch"] = "fused"
    memory_gb: float = Field(2.0, gt=0)
    threads: int | None = Field(None, ge=1)
    checkpoint_seconds: float | None = Field(60.0, ge=0)
    progress: bool = True
    report: bool = True
    animation: bool = False
    all_measures: bool = False
    """Whether the command prints every measure, below the leading ones."""


class EvaluationSettings(Settings):
    count: int = Field(20, ge=1, le=10_000)
    spacing: Literal["powers", "even"] = "powers"
    states: int = Field(2048, ge=2, le=10**6)
    aqd_states: int = Field(256, ge=2, le=10**5)
    episodes: int = Field(16, ge=1, le=10**4)
    rollouts: int = Field(16, ge=2, le=10**4)


class WandbSettings(Settings):
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    project: str = "torchmemq"
    entity: str | None = None
    group: str | None = None
    tags: list[str] = Field(default_factory=list)


class Config(Settings):
    """All the settings of one experiment. Build it with ``configure``."""

    algo: SerializeAsAny[Named]
    env: SerializeAsAny[Named]
    learning: LearningSettings
    cousins: CousinSettings = CousinSettings()
    estimator: EstimatorSettings = EstimatorSettings()
    messages: MessageSettings = MessageSettings()
    trainer: TrainerSettings = TrainerSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    wandb: WandbSettings = WandbSettings()
    gamma: float = GAMMA
    seed: int = 0
    runs: int = Field(4, ge=1, le=100_000)
    device: str = "cpu"
    objective: str | None = None
    """The measure that a job hands to Hydra's sweeper: by default ``regret``."""

    @field_validator("gamma")
    @classmethod
    def _check(cls, gamma: float) -> float:
        if not 0 <= gamma < 1:
            raise InputError(f"gamma={gamma:g}: the discounted cost is finite only for 0 ≤ γ < 1. Try gamma=0.95.")
        return gamma

    @property
    def discount(self) -> float:
        """The discount that the learner uses."""
        return self.gamma if self.learning.gamma is None else self.learning.gamma

    def to_dict(self) -> dict[str, Any]:
        """Plain data that ``configure`` turns back into these settings."""
        return self.model_dump(mode="json")


def configure(
    algo: str | Mapping[str, Any] = "mixed_memq", env: str | Mapping[str, Any] = "wireless", **rest: Any
) -> Config:
    """Check settings, which are named as on the command line, and fill in the defaults.

    Examples:
        >>> configure(algo="mixed_memq", env={"nt": 6}, trainer={"steps": 100}).env.nt
        6

    Raises:
        InputError: naming the first setting that cannot be used.
    """
    algo_values, env_values = _named(algo, "mixed_memq"), _named(env, "wireless")
    environment = registry.find("env", str(env_values["name"]))
    learner = registry.find("algo", str(algo_values["name"]), environment.job)
    env_settings = parse(environment.Settings, env_values, "env")
    for name, default in environment.defaults.items():
        given = rest.get(name, default)
        rest[name] = default | dict(given) if isinstance(given, Mapping) and isinstance(default, dict) else given
    if hasattr(learner, "default_parts"):
        rest = _with_parts(rest, learner.default_parts(environment, env_settings, flatten(rest)))
    if isinstance(learning := rest.pop("learning", {}), Mapping):
        given = {key: value for key, value in learning.items() if value is not None}
        regime = environment.regime(env_settings) if given.get("tuned_for", "auto") == "auto" else given["tuned_for"]
        tuned = environment.learning | learner.tuned.get(str(regime), {})
        # A tuned discount goes with the tuned rates, and never looks further ahead than the experiment does.
        gamma = rest.get("gamma", GAMMA)
        if given.keys() & {"rate", "rate_power"} or (isinstance(gamma, int | float) and tuned.get("gamma", 0) > gamma):
            tuned.pop("gamma", None)
        tunable = {key for best in learner.tuned.values() for key in best if key in learner.Settings.model_fields}
        chosen = {key: value for key, value in algo_values.items() if value is not None or key not in tunable}
        algo_values = {key: tuned.pop(key) for key in tunable & tuned.keys()} | chosen
        learning = tuned | given
    if isinstance(cousins := rest.get("cousins", {}), Mapping):
        rest["cousins"] = _with_defaults(cousins, getattr(learner, "cousin_defaults", {}))
    algo_settings = parse(learner.Settings, algo_values, "algo")
    config = parse(Config, {"algo": algo_settings, "env": env_settings, "learning": learning, **rest})
    config = learner.settled(config, environment.regime(env_settings)) if hasattr(learner, "settled") else config
    return config.model_copy(update={"runs": min(config.runs, environment.most_runs(env_settings) or config.runs)})


def _with_parts(settings: Mapping[str, Any], parts: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Fill in the default parts where the user has chosen none."""
    filled = dict(settings)
    for group, defaults in parts.items():
        if isinstance(given := settings.get(group, {}), Mapping):
            filled[group] = {**given, **{name: value for name, value in defaults.items() if given.get(name) is None}}
    return filled


def _with_defaults(cousins: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The algorithm's cousins go with its weighting. Another weighting gets the paper's."""
    given = {name: value for name, value in cousins.items() if value is not None or name not in OPEN_COUSINS}
    is_its_own = given.get("weighting") in (None, defaults.get("weighting"))
    return (dict(defaults) if is_its_own else {}) | given


def _named(given: Any, default: str) -> dict[str, Any]:
    return {"name": default, **given} if isinstance(given, Mapping) else {"name": given}
