import handoverlab
import pytest
import torch
from handoverlab.mapfile import export_map

import torchmemq
from benchmarks.sinr import mean_sinr_db
from torchmemq import Batch, InputError
from torchmemq.handover.logs import simulated
from torchmemq.handover.problems.cellular import Cellular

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


@pytest.mark.parametrize("card", ["smoke", "indoor-office-4ghz", "hst-fr2-28ghz", "highway-tr37885-30ghz"])
def test_our_sinr_under_a3_at_full_load_is_handoverlabs(card):
    ours_db, theirs_db = mean_sinr_db(card, users=10, duration_s=6.0)
    assert ours_db == pytest.approx(theirs_db, abs=1)


def test_on_a_card_with_beams_the_noise_is_that_of_one_resource_element():
    tiny = {"run": {"duration_s": 1.0, "warmup_s": 0.0}, "mobility": {"users": 4}, "radio": {"map_res_m": 20.0}}
    settings = config(card="urban-grid-28ghz-beams", scenario=tiny, train_minutes=0.01).env
    assert Cellular(settings, Batch()).splits[0].test.pricing.noise_dbm == pytest.approx(-113.0, abs=0.05)


def test_a_card_with_several_carriers_is_refused_with_a_way_out():
    with pytest.raises(InputError, match="several layers"):
        torchmemq.train(config(card="dense-urban-2layer"))
    assert Cellular.steps(config(card="dense-urban-2layer", scenario={"radio": {"layers": None}}).env)


def test_the_rule_refuses_another_layout_and_warns_of_another_radio(trained):
    rule, brief = {"rule": "torchmemq", "policy": trained[0]}, {"run.duration_s": 1.0, "run.warmup_s": 0.0}
    with pytest.raises(InputError, match=r"card smoke with layout.*this is indoor-office-4ghz"):
        handoverlab.simulate(handoverlab.builtin_scenario("indoor-office-4ghz").with_overrides(brief), [rule], [3])
    with pytest.warns(UserWarning, match=r"radio\.place_share=1"):
        handoverlab.simulate(scenario().with_overrides(brief | {"radio.place_share": 0.5}), [rule], [3])


def test_a_changed_recorder_does_not_get_an_old_log(tmp_path, monkeypatch):
    def places():
        brief = scenario().with_overrides({"run.duration_s": 1.0})
        return simulated.simulated_drives(brief, simulated.Recording(0, 1, 6, 1, 6), shared=False)[0].position

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(simulated, "HOTSPOT_ROUTES", 1)
    first = places()
    monkeypatch.setattr(simulated, "HOTSPOT_ROUTES", 9)
    assert not torch.equal(places(), first)
    (tmp_path / "simulated.py").write_text("# Another version.")
    monkeypatch.setattr(simulated, "__file__", tmp_path / "simulated.py")
    places()
    assert len(list(simulated.cache_folder().iterdir())) == 3
