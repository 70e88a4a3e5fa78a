import gc
import os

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
    monkeypatch.setattr("torchmemq.trainer.Chunk.yardsticks", lambda chunk: [])


@pytest.fixture(params=["fused", "torch"])
def each_backend(request):
    from torchmemq.kernels.dispatch import backend

    with backend(request.param):
        yield request.param
