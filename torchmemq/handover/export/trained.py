"""A stored handover policy, to take away."""

from collections.abc import Mapping
from typing import Any

from torchmemq.core.compute.batch import Batch
from torchmemq.core.inputs.places import Centre
from torchmemq.core.settings import registry
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.packing import tensor_text, unpack
from torchmemq.handover.logs.sites import KnownSites
from torchmemq.handover.policies.base import A3Policy, EachRun, HandoverPolicy, LoggedPolicy
from torchmemq.handover.policies.deciding import Decider
from torchmemq.handover.policies.load import LoadPolicy, LoadValuePolicy, RatePolicy
from torchmemq.handover.policies.passes import LoadPassPolicy, PassOffsetPolicy, PassPolicy
from torchmemq.handover.policies.standard import StandardPolicy
from torchmemq.handover.policies.values import MapPolicy, ValuePolicy
from torchmemq.handover.portable import FIX_LASTS_S
from torchmemq.handover.problems.base import LogProblem
from torchmemq.handover.problems.known import Known
from torchmemq.handover.problems.logs import LogSettings
from torchmemq.handover.problems.new_logs import NewLogs
from torchmemq.handover.scoring.hindsight import HindsightPolicy
from torchmemq.handover.splits import Frame
from torchmemq.runs.stored import StoredPolicy

_ON_MEASUREMENTS = (A3Policy, StandardPolicy, RatePolicy, LoggedPolicy)
_ON_PLACES = (ValuePolicy, LoadValuePolicy, MapPolicy, PassPolicy, LoadPassPolicy, PassOffsetPolicy)
_RESTORED: dict[str, Any] = {policy.kind: policy for policy in (*_ON_MEASUREMENTS, *_ON_PLACES)}
KINDS = (*_RESTORED, HindsightPolicy.kind)


class TrainedHandover(Decider):
    """One run's handover policy, as ``load_policy`` returns it. Call ``decide`` in each step.

    ``price`` is by a cell's users, if it was trained on users who share the cells.
    """

    exporter = "torchmemq.handover.export.offsets:export_offsets"
    fix_lasts_s = FIX_LASTS_S

    def __init__(self, stored: StoredPolicy, settings: Mapping[str, Any], run: int) -> None:
        name = settings["algo"]["name"]
        if stored.kind not in KINDS:
            raise InputError(
                f"algo={name}: its own kind of policy cannot be restored. Read the tensors, or train it with env.test_path."
            )
        self.kind, self.settings, self.run, self.tensors = stored.kind, settings, run, unpack(stored.tensors)
        self.known, self.uses_positions = Known.restore(self.tensors), settings["env"]["positions"]
        self.silence_s = self.known.silence_s if self.known else settings["env"].get("silence_s") or 0
        self._policy = self._restored()
        centre = self.tensors["centre_degrees"].tolist()
        frame = Frame(tensor_text(self.tensors["cell_names"]), Centre(*centre) if centre else None)
        super().__init__(name, self._policy, frame, int(self.tensors["spaces"][2]), float(self.tensors["step_s"]))
        if self.known and (reuse_m := settings["env"].get("reuse_m")):
            self.sites = KnownSites(frame.cell_names, self.known.cell_boxes, reuse_m)

    @property
    def rival(self) -> EachRun | None:
        """The tuned A3 that a learned policy was built on."""
        a3 = getattr(self._policy, "a3", None)
        return EachRun([a3]) if a3 else None

    def _restored(self) -> HandoverPolicy | None:
        """``None`` for the plan in hindsight, which is made anew for any drives."""
        if self.kind not in _RESTORED:
            return None
        policy = _RESTORED[self.kind].restore(self.tensors)
        if "price" in self.tensors:
            return LoadPolicy(policy, self.tensors["price"], bool(self.tensors["leaders"]))
        return policy

    def on(self, config: Config) -> tuple[LogProblem, EachRun]:
        """The problem that ``config`` describes, and this policy for it."""
        batch = Batch(config.seed, (self.run,))
        return self._for(registry.find("env", config.env.name)(config.env, batch, self.frame), config)

    def scored_on(self, config: Config) -> tuple[LogProblem, EachRun]:
        """As ``on``. New logs are read alone, so the problem has nothing to learn from."""
        if config.env.name != "logs" or not (isinstance(config.env, LogSettings) and config.env.test_path):
            return self.on(config)
        return self._for(NewLogs(config.env, Batch(config.seed, (self.run,)), self.frame, self.known), config)

    def _for(self, env: LogProblem, config: Config) -> tuple[LogProblem, EachRun]:
        test, trained_on = env.splits[0].test, set(tensor_text(self.tensors["trained_on"]))
        seen = any(test.drive_names[drive] in trained_on for drive in test.drive.unique().tolist())
        if config.seed != self.settings["seed"] or (seen and not getattr(config.env, "test_path", None)):
            raise InputError(
                "The policy belongs to its own split of the drives. Keep seed and env.held_out, or give env.test_path."
            )
        if test.step_s != self.step_s:
            raise InputError(
                f"env.step_s={test.step_s:g}: the policy was trained on steps of {self.step_s:g} s. Train anew."
            )
        if self.price is not None and not test.shared:
            raise InputError("env.coupling=none: the policy decides by the cells' load. Leave it out, or train anew.")
        return env, EachRun([self._policy or HindsightPolicy(*test.pricing)])
