"""Whatever the settings, a run either trains soundly or is refused by the name of a setting."""

import re

import pytest
from helpers import STEPPED, TINY, make_learner, run_steps, small
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmemq import InputError, configure, train
from torchmemq.cli.checking import check_arguments
from torchmemq.core.settings.base import flatten

one_of = st.sampled_from
NETWORKS = st.fixed_dictionaries(
    {
        "size_m": st.just(20),
        "stations": one_of([TINY["stations"], [[0, 0, 40]], [[0, 0, 40], [20, 0, 21], [9, 20, 15]]]),
        "nt": st.integers(2, 4),
        "coupling": one_of(["aggregate", "cochannel"]),
        "handover_cost": one_of([0, 0.5]),
        "mobility": one_of(["walk", "waypoint"]),
        "candidates": one_of([None, 1, 2]),
        "arss_bins": one_of([2, 10]),
        "path_loss_exponent": one_of([2.5, 4]),
    }
)
OTHERS = one_of(
    [
        {"name": "game"},
        {"name": "mdp", "states": 5},
        {"name": "scheduling", "queue": 2, "channel": 2},
        {"name": "mdp", "states": 1, "actions": 1},
        {"name": "gym", "id": "Blackjack-v1"},
        {"name": "pettingzoo", "id": "toy_envs:Doorway", "coordinated": "toy_envs:both_at_the_door"},
        {"name": "sites", "nt": 3, "step_m": 25, "radius_m": 30, "handover_cost": 1},
    ]
)
REST = st.fixed_dictionaries(
    {
        "gamma": one_of([0, 0.5, 0.95]),
        "cousins": st.fixed_dictionaries(
            {
                "orders": one_of([[], [2], [2, 7], [[2], [3]]]),
                "choose_from": one_of([None, None, [2, 3, 4]]),
                "backup": one_of(["expected", "sampled"]),
                "weighting": one_of(["distance", "jensen_shannon", "evidence"]),
                "common_buffer": one_of([True, True, False]),
                "pool_actions": st.booleans(),
                "grids_m": one_of([[], [], [20, 7]]),
                "replay": one_of([0, 0.3, 4]),
            }
        ),
        "estimator": st.fixed_dictionaries(
            {
                "name": one_of(["bayes", "reported"]),
                "merge": st.booleans(),
                "particles": one_of([1, 5]),
                "restart_steps": one_of([1, 4]),
                "start": one_of(["guess", "distance", "uniform"]),
                "spread_db": one_of(["running", 0.5]),
            }
        ),
        "learning": st.fixed_dictionaries(
            {
                "exploration": one_of(["epsilon", "epsilon", "boltzmann"]),
                "rate_clock": one_of(["visits", "steps"]),
                "initial_value": one_of(["mean_cost", 0]),
                "explore_end": one_of([0, 1]),
                "joint_table": one_of(["auto", "exact"]),
                "min_visits": one_of([1, 3]),
            }
        ),
        "trainer": st.fixed_dictionaries({"steps": one_of([1, 2, 15]), "streams": one_of([1, 3])}),
    }
)
REFUSALS = (
    r"(algo=|estimator=bayes|learning.exploration=boltzmann|cousins.(choose_from|common_buffer)=|cousins.grids_m:)"
)


@settings(max_examples=120)
@given(one_of(STEPPED), NETWORKS | OTHERS, REST)
def test_any_combination_trains_with_finite_tables_and_valid_actions_or_is_refused(brief_scoring, algo, env, rest):
    refusal = None
    try:
        config = small(algo, env, evaluation={"count": 1, "states": 4, "episodes": 2}, **rest)
        world, learner = make_learner(config, runs=2)
    except InputError as error:
        refusal = str(error)
    if refusal:
        assert re.match(REFUSALS, refusal)
        return
    for step in run_steps(world, learner, config.trainer.steps):
        world.check_actions(step.observation.state, step.action)
    assert all(tensor.isfinite().all() for tensor in learner.state_dict().values())
    if not env.get("handover_cost"):
        assert len(train(config).policies) == 2


NAMES = sorted(flatten(configure().to_dict()))


@settings(max_examples=400)
@given(one_of(NAMES), one_of([-1, 0, 1e300, 10**30, float("nan"), "what", "", [], [[1]], {"a": 1}, None, True]))
def test_any_value_is_taken_or_refused_by_the_name_of_its_setting(name, value):
    group, _, inner = name.partition(".")
    refusal = None
    try:
        configure(**{group: {inner: value} if inner else value})
    except InputError as error:
        refusal = str(error)
    assert refusal is None or (name in refusal and "\n" not in refusal)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("algo=mixd_memq", "Did you mean mixed_memq?"),
        ("-m algo=iq,sqc", "Did you mean scq?"),
        ("alog=iq", "Did you mean algo?"),
        ("nt=4", "Did you mean env.nt?"),
        ("trainer.step=4", "Did you mean trainer.steps?"),
        ("env=gym env.kwargs.is_slippery=false", "+env.kwargs.is_slippery=VALUE"),
        ("env=large network=6x4", "does not take its size"),
        ("env.nt=3,4", "Add -m"),
        ("env.nt", "SETTING=VALUE"),
        (f"hydra.run.dir={__file__}/run", "cannot be written"),
    ],
)
def test_a_slip_on_the_command_line_gets_the_way_out(arguments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        check_arguments(arguments.removeprefix("-m ").split(), None, sweeping=arguments.startswith("-m"))
