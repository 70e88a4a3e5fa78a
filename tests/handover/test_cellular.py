import handoverlab
import pytest
import torch
from handoverlab.mapfile import export_map

import torchmemq
from torchmemq import InputError
from torchmemq.handover.logs import simulated

SCENARIO = {"run": {"duration_s": 40.0, "warmup_s": 0.0}, "mobility": {"users": 12}}


def config(algo="handover_memq", **env):
    env = {"name": "cellular", "card": "smoke", "scenario": SCENARIO, "train_minutes": 2, **env}
    return torchmemq.configure(algo, env, seed=3, trainer={"steps": 1, "report": False}, wandb={"mode": "disabled"})


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    return folder, torchmemq.run(config(), folder).metrics


def scenario():
    return handoverlab.builtin_scenario("smoke").with_overrides(
        {"run.duration_s": 40.0, "run.warmup_s": 0.0, "mobility.users": 12}
    )


def test_it_is_scored_on_the_worlds_own_users_learns_from_others_and_records_once(trained, monkeypatch):
    monkeypatch.setattr(simulated, "_record", None)
    (split,) = torchmemq.load_policy(trained[0]).on(config())[0].splits
    own = torch.tensor(handoverlab.build_world(scenario(), 3).x[::4].T.ravel())
    assert torch.equal(split.test.position[:, 0], own)
    starts = [set(side.position[side.starts].sum(-1).tolist()) for side in (split.training, split.test)]
    assert (len(starts[0]), len(starts[0] & starts[1])) == (36, 0)


def test_the_policy_runs_as_a_rule_of_handoverlab_much_as_it_was_scored(trained):
    folder, scored = trained
    ours, a3 = (
        own.metrics
        for own in handoverlab.simulate(scenario(), [{"rule": "torchmemq", "policy": folder}, {"rule": "a3"}], [3])
    )
    assert ours["handovers_pm"] == pytest.approx(scored["handovers_per_minute"]["mean"], rel=0.15)
    assert ours["handovers_pm"] < a3["handovers_pm"]
    assert ours["spectral_eff"] > a3["spectral_eff"]
    with pytest.raises(InputError, match="maps of seeds 3 to 3, not 4"):
        handoverlab.simulate(scenario(), [{"rule": "torchmemq", "policy": folder}], [4])


def test_a_scenario_file_may_carry_its_own_map(trained, tmp_path):
    path = export_map(handoverlab.build_world(scenario(), 3).radio_map, str(tmp_path / "map.npz"))
    (tmp_path / "city.yaml").write_text(f"scenario: {{base: smoke, radio: {{map_file: '{path}'}}}}")
    assert torchmemq.train(config(card=str(tmp_path / "city.yaml"))).metrics["cost"] == trained[1]["cost"]


@pytest.mark.parametrize(
    ("env", "message"), [({"card": "smok"}, "one of .*smoke"), ({"scenario": {"radio": {"x": 1}}}, "env.scenario")]
)
def test_a_scenario_that_cannot_be_had_is_refused(env, message):
    with pytest.raises(InputError, match=message):
        torchmemq.train(config(**env))


def test_level_1_hands_over_in_handoverlab_as_often_as_in_our_replay(no_yardsticks):
    ours = {name: own["mean"] for name, own in torchmemq.train(config("a3_3gpp")).metrics.items()}
    rule = {"rule": "a3", "off_db": ours["a3_offset_db"] + ours["hysteresis_db"]}
    rule["ttt_s"] = ours["time_to_trigger_ms"] / 1000
    filtered = scenario().with_overrides({"protocol.l3_k": int(ours["filter_coefficient"])})
    (theirs,) = handoverlab.simulate(filtered, [rule], [3])
    assert theirs.metrics["handovers_pm"] == pytest.approx(ours["handovers_per_minute"], rel=0.1)
