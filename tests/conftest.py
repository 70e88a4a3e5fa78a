import gc
import os
import pickle
import sys

import pytest
from hypothesis import HealthCheck, settings

# The tests run in two processes, which have a core each.
os.environ.update(OMP_NUM_THREADS="1")
# Else each command that a test starts would compile the package again, and each collection go through all our imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
gc.set_threshold(50_000, 20, 20)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
BRIEF_SCORING = {
    "torchmemq.qlearning.evaluation.rollouts.CONTINUING_STEPS": 10,
    "torchmemq.qlearning.evaluation.paths.SETTLING_STEPS": 3,
    "torchmemq.qlearning.evaluation.paths.SCORED_STEPS": 7,
    "torchmemq.handover.learning.networks.BATCHES": 25,
}


@pytest.fixture(autouse=True, scope="session")
def nobody_is_logged_in(tmp_path_factory):
    """Keeps W&B offline, and it and the caches away from the user's own files, in subprocesses too."""
    home = tmp_path_factory.mktemp("wandb_home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "XDG_CACHE_HOME"):
            patch.setenv(name, str(home))
        patch.setenv("NETRC", str(home / "netrc"))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        yield


@pytest.fixture(autouse=True)
def only_its_own_garbage():
    """The trainer collects after each chunk of runs, and would search what all earlier tests have imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def no_yardsticks(monkeypatch):
    """For tests that never look at the rivals, which take most of a tiny run and have tests of their own."""
    monkeypatch.setattr("torchmemq.runs.chunk.Chunk.yardsticks", lambda chunk: [])


@pytest.fixture
def brief_scoring(monkeypatch):
    """For tests that ask whether two results are equal, or whether there is one, and not how good it is."""
    for name, value in BRIEF_SCORING.items():
        monkeypatch.setattr(name, value)


@pytest.fixture(autouse=True, scope="session")
def nothing_waits_for_the_disk():
    """Only processes die in the tests, and never the machine."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(autouse=True, scope="session")
def each_yaml_text_is_parsed_once():
    """Hydra reads some twenty files for each job, and always the same ones."""
    from omegaconf import OmegaConf

    load, known = OmegaConf.load, {}

    def once(file):
        if not hasattr(file, "seek"):
            return load(file)
        if (text := file.read()) not in known:
            file.seek(0)
            known[text] = pickle.dumps(load(file))
        return pickle.loads(known[text])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OmegaConf, "load", once)
        yield


@pytest.fixture(params=["fused", "torch"])
def each_backend(request):
    from torchmemq.core.kernels.dispatch import backend

    with backend(request.param):
        yield request.param


@pytest.fixture
def torch_search(monkeypatch):
    """A network's leader searches on the CPU as on any other device, and so breaks ties as it would there."""
    from torchmemq.qlearning.leaders.radio import table as leader

    monkeypatch.setattr(leader, "least_terms", leader.least_terms.__wrapped__)


@pytest.fixture
def q_star_by_rollouts(monkeypatch):
    """Exact Q* takes seconds for each co-channel network, and has tests of its own."""
    monkeypatch.setattr("torchmemq.qlearning.oracles.future.MAX_JOINT_POSITIONS", 2**15)


@pytest.fixture(autouse=True, scope="session")
def gymnasiums_own_problems_are_checked_once():
    """The checks take a second, and give the same answer for the same settings. Our toys are checked every time."""
    from torchmemq.qlearning.envs import gym
    from torchmemq.qlearning.envs.external import episodic

    compare, check, known = episodic.check_copies, gym.checked_model, {}

    def once(env, question, answer):
        is_theirs = env.settings.id in ("FrozenLake-v1", "Taxi-v4", "CliffWalking-v1", "Blackjack-v1")
        if not is_theirs or env.settings.kwargs:
            return answer()
        if (key := (env.settings.model_dump_json(), question)) not in known:
            known[key] = answer()
        return known[key]

    def compared(env, unseeded):
        return once(env, unseeded, lambda: compare(env, unseeded=unseeded))

    def checked(table, start, env, copy):
        return once(env, "model", lambda: check(table, start, env, copy))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(episodic, "check_copies", compared)
        patch.setattr(gym, "checked_model", checked)
        yield


@pytest.fixture
def in_this_process(tmp_path, monkeypatch, capsys):
    """Runs the ``torchmemq`` command without the seconds that a new process takes to import. Returns what it printed."""
    from torchmemq.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("torchmemq.cli.training.collect_seldom", lambda: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchmemq", *map(str, arguments)])
        main()
        return capsys.readouterr().out

    return run
