"""``env.coupling=load`` with more and more users, once their logs are recorded."""

from benchmarks.commands import timed_command
from benchmarks.harness import apart, show

USERS = (100, 1000)


def _record(arguments: str) -> None:
    from torchmemq import Batch, compose
    from torchmemq.handover.problems.cellular import Cellular

    Cellular(compose(*arguments.split()).env, Batch())


def main() -> None:
    commands = [f"env=cellular env.coupling=load +env.scenario.mobility.users={users}" for users in USERS]
    for command in commands:
        apart(_record, command)
    apart(timed_command, "env=logs env.coupling=load runs=1", threads=2)
    found = [apart(timed_command, command, threads=2) for command in commands]
    lines = [
        [f"{users:,}", f"{time:.0f}", f"{time / found[0].value:.1f}", f"{peak:.1f}"]
        for users, (time, peak) in zip(USERS, found, strict=True)
    ]
    show(
        "The learner, its rivals, the bracket and the report, two threads",
        [["users", "seconds", "ratio", "peak GB"], *lines],
    )
