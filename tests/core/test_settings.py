import pytest
import torch

from torchmemq import InputError, compose, configure, train
from torchmemq.cli.composing import config_folder
from torchmemq.core.settings import registry


@pytest.mark.parametrize(
    ("overrides", "start", "way_out"),
    [
        ("env.nt=1", "env.nt=1:", "2 or more"),
        ("env.nb=1", "env.nb=1: one station of radius at most 66.7 m", "Raise env.nb, or give env.stations"),
        ("env.nt=500", "env.nt=500:", "Lower env.nt"),
        ("cousins.orders=[1,3]", "cousins.orders=[1, 3]:", "2 or more"),
        ("cousins.orders=[[2],[3,4]]", "cousins.orders=", "as many"),
        ("gamma=1", "gamma=1:", "0 ≤ γ < 1"),
        ("gamma=-0.1", "gamma=-0.1:", "0 ≤ γ < 1"),
        ("gamma=nan", "gamma=nan:", "finite"),
        ("env.step_m=7", "env.step_m=7:", "Try env.step_m=7.14285714286"),
        ("env.stations=[[0,0,50]]", "env.stations: no station covers", "Widen a radius"),
        ("env.stations=[[0,0]]", "env.stations", "[x, y, radius]"),
        ("env.radius_m=[5,6]", "env.nb=2: no drawn layout", "give env.stations"),
        ("device=cuda:99", "device=cuda:99:", "device=cpu"),
        ("device=toaster", "device=toaster:", "device=cpu"),
        ("env.step_m=0.025 env.nt=20", "algo=mixed_memq: one run with 20 agents", "Raise env.step_m"),
        ("env.nt=40 env.nb=4 learning.joint_table=exact", "env.nt=40:", "Lower env.nt"),
        ("learning.initial_value=1e300", "learning.initial_value=1e+300:", "less than or equal"),
        ("env.sigma=1e300", "env.sigma=1e+300:", "less than or equal"),
        ("env.cost=math:sqrt", "env.cost=math:sqrt:", "distance_m"),
        ("env.mobility=math:sqrt", "env.mobility=math:sqrt:", "subclass"),
        ("algo.name=math:sqrt", "algo.name=math:sqrt:", "subclass"),
        ("trainer.steps=0", "trainer.steps=0:", "greater than or equal to 1"),
        ("runs=two", "runs=two:", "integer"),
        ("env.coupling=shared", "env.coupling=shared:", "'aggregate' or 'cochannel'"),
        ("learning.explore_decay=2", "learning.explore_decay=2:", "or 'auto'"),
        ("learning.explore_start=5", "learning.explore_start=5", "boltzmann"),
        ("+env.ntt=3", "env.ntt: there is no such setting", "Did you mean env.nt?"),
        ("+trainer.step=3", "trainer.step: there is no such setting", "Did you mean trainer.steps?"),
        ("algo.name=mixed", "algo.name=mixed:", "mixed_memq"),
        ("algo.name=nowhere:Thing", "algo.name=nowhere:Thing:", "PYTHONPATH"),
    ],
)
def test_bad_input_gets_one_line_with_the_setting_and_the_way_out(overrides, start, way_out):
    with pytest.raises(InputError) as refusal:
        train(compose(*overrides.split()))
    assert str(refusal.value).startswith(start)
    assert way_out in str(refusal.value)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("algo", registry.names("algo"))
def test_yaml_and_python_defaults_agree(algo):
    assert compose(f"algo={algo}") == configure(algo)


@pytest.mark.parametrize("group", ["network", "cousins", "estimator", "leader"])
def test_every_option_of_a_group_composes_and_survives_storage(group):
    configs = [compose(f"{group}={path.stem}") for path in (config_folder() / group).glob("*.yaml")]
    # The default option of these groups stands for one of the others.
    assert (
        len({config.model_dump_json() for config in configs}) == len(configs) - (group in ("cousins", "estimator")) > 1
    )
    assert [configure(**config.to_dict()) for config in configs] == configs


def test_a_network_may_have_a_size_that_has_no_file():
    env = compose("env=access", "network=7x1").env
    assert (env.nt, env.channels) == (7, 1)


def test_env_nt_wins_over_the_network_and_stations_set_nb():
    env = compose("network=6x4", "env.nt=5", "env.stations=[[50,50,80]]").env
    assert (env.nt, env.nb) == (5, 1)


def test_training_leaves_the_process_as_it_was():
    before = torch.get_num_threads(), torch.random.get_rng_state().tolist()
    train(configure("random", runs=1, trainer={"threads": 1}))
    assert (torch.get_num_threads(), torch.random.get_rng_state().tolist()) == before
