"""Nothing that an outside environment says is trusted unchecked."""

import functools
import gc

import odd_envs
import pytest
from helpers import make_env, small

import torchmemq
from torchmemq import InputError, Scoring, train
from torchmemq.qlearning.evaluation.rollouts import RolloutEvaluator
from torchmemq.qlearning.policies.rules import RandomPolicy


def gym(name, mask_form="auto", **kwargs):
    return {"name": "gym", "id": name, "kwargs": kwargs, "mask_form": mask_form}


def means(algo, env):
    return {name: own["mean"] for name, own in train(small(algo, env, runs=1)).metrics.items()}


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        ("steps", "reward of -1"),
        ("goal", "the end, and a reward of 2"),
        ("start", "never starts"),
        ("chances", "chances"),
    ],
)
def test_a_stale_model_gives_no_exact_measures_and_the_reason(how, reason):
    metrics = train(small("iq", gym("StaleLake-v0", how=how), runs=1)).metrics
    assert not any(own.get("kind") == "exact" for own in metrics.values())
    assert reason in metrics["regret"]["reason"]
    with pytest.raises(InputError, match=f"algo=exact: its declared model .*{reason}"):
        train(small("exact", gym("StaleLake-v0", how=how)))


@pytest.mark.parametrize(
    ("env", "trusted"),
    [
        (gym("FrozenLake-v1"), True),
        (gym("CliffWalking-v1", is_slippery=True), True),
        (gym("Taxi-v4", fickle_passenger=True), False),
    ],
)
def test_gymnasiums_own_models_are_trusted_where_they_are_true(env, trusted):
    assert (make_env(small("iq", env), streams=1).model() is not None) == trusted


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize("algo", ["exact", "iq", "random"])
def test_the_optimum_keeps_to_the_masks(algo, full):
    found = means(algo, gym("Masked-v0", full=full))
    assert (found["ape"], found["regret"], found["start_value"]) == pytest.approx((0, 0, 1.95))


def test_scoring_tells_the_learner_no_mask():
    taxi = make_env(config := small("iq", gym("Taxi-v4")), streams=1)
    seen_in_training = taxi.action_mask.clone()
    evaluator = RolloutEvaluator(taxi, Scoring(config.evaluation, config.gamma, 1, lambda env: None), optimum=False)
    keys = taxi.batch.generator("random policy")
    first, second = (evaluator.rollout(RandomPolicy(taxi.action_mask, keys)).mean for _ in range(2))
    assert (~seen_in_training).any(-1).sum() == 1
    assert taxi.action_mask.equal(seen_in_training)
    assert first.equal(second)
    assert first > -250  # Its 200 steps cost 1 each, and a masked pick-up would cost 10.


def test_copies_that_are_different_problems_are_refused():
    with pytest.raises(InputError, match="two copies of it are different problems"):
        train(small("exact", gym("FrozenLake-v1", map_name=None, is_slippery=False)))


@pytest.mark.parametrize(
    ("env", "reward"),
    [
        (gym("OneStep-v0"), 11),
        (gym("OneStep-v0", "by_dimension", mask=[1, 0, 1, 1]), 1),
        (gym("OneStep-v0", "joint", mask=[1, 0, 1, 1]), 11),
        (gym("OneStep-v0", mask=[[1, 0], [1, 1]], form="tuple"), 1),
        (gym("OneStep-v0", mask=[[1, 1], [1, 1, 0]], form="tuple", sizes=[2, 3]), 11),
        (gym("OneStep-v0", mask=[1, 0, 1, 1, 1], sizes=[2, 3]), 2),
        (gym("OneStep-v0", mask=[1, 1, 1, 1, 0, 0], sizes=[2, 3]), 10),
        (gym("OneStep-v0", mask=[2, 0], form="bits"), 10),
    ],
)
def test_each_form_of_mask_is_read(env, reward):
    assert means("iq", env)["episode_reward"] == reward


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (gym("OneStep-v0", mask=[1, 0, 1, 1]), "env.mask_form"),
        (gym("OneStep-v0", mask=[0, -1e9, 0, 0]), "a 0 or 1 for each action"),
        (gym("OneStep-v0", returns=[0, 1.0, False, {}]), "step returned .*terminated, truncated"),
        (gym("Limited-v0", returns=[0, 1.0, False, {}]), "step returned .*terminated, truncated"),
        (gym("OneStep-v0", returns=[0, [1.0, 0.0], True, False, {}]), "the reward is .*one number"),
        (gym("OneStep-v0", returns=[0, None, True, False, {}]), "the reward is None"),
        (gym("OneStep-v0", returns=[0, 1, [True, False], False, {}]), "terminated is"),
        (gym("OneStep-v0", returns=["north", 1, True, False, {}]), "observation 'north'"),
        (gym("OneStep-v0", returns=[2, 1, True, False, {}]), "outside its space"),
    ],
)
def test_what_is_ambiguous_or_wrong_gets_one_line(env, message):
    with pytest.raises(InputError, match=message) as refusal:
        train(small("iq", env))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("truncates", [False, True])
def test_an_agent_that_is_done_is_done_though_it_stays_listed(truncates):
    env = {"name": "pettingzoo", "id": "odd_envs:Zoo", "kwargs": {"truncates": truncates}}
    assert means("iq", env)["episode_reward"] == 5


def test_every_copy_is_closed(tmp_path):
    gc.collect()
    odd_envs.OneStep.made = odd_envs.OneStep.closed = 0
    torchmemq.run(small("iq", gym("OneStep-v0"), trainer={"report": False}), tmp_path)
    torchmemq.evaluate(tmp_path)
    assert odd_envs.OneStep.made == odd_envs.OneStep.closed > 16


@pytest.mark.parametrize("view", ["NetworkEnv", "NetworkParallelEnv"])
def test_our_views_take_gymnasiums_render_mode(view):
    make = functools.partial(getattr(torchmemq, view), small())
    assert make(render_mode=None).render_mode is None
    with pytest.raises(InputError, match="draws nothing"):
        make(render_mode="human")
