"""A policy as CSV tables, with values in the problem's own sign."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.files import write_csv
from torchmemq.qlearning.deploy.trained import TrainedPolicy
from torchmemq.qlearning.leaders.context.fixed import FixedContextLeader
from torchmemq.qlearning.leaders.radio.leader import RadioLeader
from torchmemq.qlearning.leaders.radio.table import RadioTable
from torchmemq.qlearning.policies.factored import FactoredPolicy
from torchmemq.qlearning.policies.tabular import LocalPolicy, MixedPolicy
from torchmemq.runs.result import Result

MAX_ROWS = 10_000_000


def _local_rows(trained: TrainedPolicy) -> Iterator[list[Any]]:
    assert isinstance(trained.policy, LocalPolicy)
    table = trained.policy.local
    value, action = table.least(torch.arange(table.values.shape[2])[None, :, None].expand(-1, -1, trained.agents))
    for agent in range(trained.agents):
        states, actions = trained.codec("observation", agent), trained.codec("action", agent)
        greedy = action[0, :, agent].tolist(), (value[0, :, agent] * trained.sign).tolist()
        for state, best, least in zip(range(states.size), *greedy, strict=False):
            named = state if trained.scene else states.decode(state)
            yield [agent, named, actions.decode(best), float(f"{least:.7g}") + 0.0]


def _places(trained: TrainedPolicy) -> list[list[float]]:
    assert trained.scene is not None
    return (trained.scene.grid.points_m() + trained.tensors.get("origin_m", 0.0)).round(decimals=3).tolist()


def _network_rows(trained: TrainedPolicy) -> Iterator[list[Any]]:
    scene, names, places = trained.scene, [*trained.station_names, ""], _places(trained)
    assert scene is not None
    stations = scene.station[0].tolist()
    for agent, state, action, value in _local_rows(trained):
        cell, rest = divmod(state, scene.states_per_cell)
        station = stations[cell][action]
        yield [agent, state, *places[cell], *divmod(rest, scene.serving_slots), action, station, names[station], value]


def _factored_rows(trained: TrainedPolicy) -> Iterator[list[Any]]:
    tensors, names, places = trained.tensors, [*trained.station_names, ""], _places(trained)
    columns = (tensors[name][tensors["valid"]].tolist() for name in ("station", "local"))
    for (cell, action), station, value in zip(tensors["valid"].nonzero().tolist(), *columns, strict=True):
        yield [*places[cell], action, station, names[station], value]


def _leaders_rows(trained: TrainedPolicy, table: RadioTable) -> Iterator[list[Any]]:
    """Return a TX's term of the joint value, for each place, station and bin of what it would hear there."""
    names, places, valid = [*trained.station_names, ""], _places(trained), table.plan.valid[0]
    from_dbm = ["", *(10 * table.edges_mw.double().log10()).round(decimals=2).tolist()]
    terms = (table.cost[0] + table.future_by_link[0, ..., None])[valid].tolist()
    for (cell, action), station, by_bin in zip(
        valid.nonzero().tolist(), table.plan.station[0, valid].tolist(), terms, strict=True
    ):
        for edge, term in zip(from_dbm, by_bin, strict=True):
            yield [*places[cell], action, station, names[station], edge, term, float(table.handover[0])]


def _terms_rows(trained: TrainedPolicy, leader: FixedContextLeader) -> Iterator[list[Any]]:
    table = leader.table
    contexts = [*range(table.context.values), "apart"]
    terms = (table.terms.values[0] * trained.sign).unflatten(-1, (-1, len(contexts)))
    for agent, (of_agent, valid) in enumerate(zip(terms, table.action_mask[0].expand(terms.shape[:3]), strict=True)):
        states, actions = trained.codec("observation", agent), trained.codec("action", agent)
        for state, action in valid[: states.size].nonzero().tolist():
            named = states.decode(state), actions.decode(action)
            yield from ([agent, *named, *term] for term in zip(contexts, of_agent[state, action].tolist(), strict=True))


def _write_conflicts(trained: TrainedPolicy, leader: FixedContextLeader, path: Path) -> list[Path]:
    def named(agent: int, action: int) -> tuple[int, Any]:
        return agent, trained.codec("action", agent).decode(action)

    if (conflicts := leader.table.conflicts) is None or (lines := conflicts.rows(0, named)) is None:
        return []
    write_csv(path, ["agent", "action", "other", "others_action", "strength"], lines)
    return [path]


def _write_corrections(trained: TrainedPolicy, leader: FixedContextLeader, path: Path) -> list[Path]:
    entries = leader.corrections.of_run(0)
    if not len(entries.state):
        return []
    columns = entries.state, entries.action, entries.correction * trained.sign, entries.is_best.long()
    lines = (
        [*state, *action, *rest] for state, action, *rest in zip(*(part.tolist() for part in columns), strict=True)
    )
    write_csv(path, [*_joint_header(trained), "correction", "is_best"], lines)
    return [path]


def _joint_header(trained: TrainedPolicy) -> list[str]:
    return [f"{kind}_{agent}" for kind in ("state", "action") for agent in range(trained.agents)]


def export_tables(trained: TrainedPolicy, path: Path) -> list[Path]:
    tensors = trained.tensors
    second = path.with_stem(path.stem + ("_pairs" if isinstance(trained.policy, FactoredPolicy) else "_joint"))
    if isinstance(trained.policy, FactoredPolicy):
        write_csv(path, ["x_m", "y_m", "action", "station", "station_name", "value"], _factored_rows(trained))
        bins = zip((10 * tensors["edges_mw"].log10()).round(decimals=2).tolist(), tensors["pair"].tolist(), strict=True)
        lines = [["pair", edge, *terms] for edge, terms in bins] + [["handover", "", *[float(tensors["handover"])] * 2]]
        write_csv(second, ["term", "from_dbm", "other_station", "same_station"], lines)
        return [path, second]
    if not isinstance(trained.policy, LocalPolicy):
        raise InputError(f"algo={trained.settings['algo']['name']}: it follows a rule, and has no table to export.")
    leaders = [tensors[name] for name in ("leader.cost", "leader.terms") if name in tensors]
    if max(table.numel() for table in (tensors["q"][..., 0], *leaders)) > MAX_ROWS:
        raise InputError(f"{path}: it would have more than {MAX_ROWS:,} rows. Read policy.safetensors instead.")
    if trained.scene:
        columns = "agent state x_m y_m arss_bin serving_slot action station station_name value"
        write_csv(path, columns.split(), _network_rows(trained))
    else:
        alone = trained.agents == 1
        write_csv(path, ["agent", "state", "action", "value"][alone:], (row[alone:] for row in _local_rows(trained)))
    leader = trained.policy.leader if isinstance(trained.policy, MixedPolicy) and tensors.get("leader.ready") else None
    if isinstance(leader, FixedContextLeader):
        write_csv(second, ["agent", "state", "action", "context", "value"], _terms_rows(trained, leader))
        conflicts = _write_conflicts(trained, leader, path.with_stem(path.stem + "_conflicts"))
        return [
            path,
            second,
            *conflicts,
            *_write_corrections(trained, leader, path.with_stem(path.stem + "_corrections")),
        ]
    if isinstance(leader, RadioLeader):
        columns = "x_m y_m action station station_name from_dbm value handover_cost"
        write_csv(second, columns.split(), _leaders_rows(trained, leader.joint))
        return [path, second]
    if not len(tensors.get("joint_q", ())):
        return [path]
    header = _joint_header(trained)
    entries = zip(*(tensors[name].tolist() for name in ("joint_state", "joint_action", "joint_q")), strict=True)
    write_csv(second, [*header, "value"], ([*state, *action, value * trained.sign] for state, action, value in entries))
    return [path, second]


def write_single_agents_table(folder: Path, result: Result) -> None:
    first = result.policies[0]
    agents, states, _ = first.tensors["spaces"].tolist()
    if first.kind == "local" and agents == 1 and states <= MAX_ROWS:
        export_tables(result.policy(), folder / "policy.csv")
