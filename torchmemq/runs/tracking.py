"""Weights & Biases, on a thread of its own: when it is slow or fails, training goes on."""

import logging
import os
import queue
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchmemq.core.settings.config import Config, WandbSettings
from torchmemq.runs.rows import Row, is_measure, summarise

PATIENCE_SECONDS = 60.0
"""How long the end of a job waits for W&B."""
_TAKEN_IDS: set[str] = set()
_log = logging.getLogger("torchmemq")


def _mode(setting: str) -> Any:
    """``auto`` follows W&B's own setting if that is not online, and else is online only for a user who is logged in."""
    import wandb

    if setting == "offline":
        return setting
    if setting == "auto" and (own := wandb.setup(wandb.Settings(silent=True)).settings.mode) != "online":
        return own
    if wandb.run is not None:
        # The user's own run is open, and login would now answer no.
        return "online" if setting == "online" or not (wandb.run.offline or wandb.run.disabled) else "offline"
    if wandb.login(prompt=False, verify=False):
        return "online"
    if setting == "online":
        _log.warning("wandb.mode=online: nobody is logged in, so this run is kept offline. Run `wandb login`.")
    return "offline"


def _tags(config: Config) -> list[str]:
    env = config.env.model_dump()
    size = f"{env['nt']}x{env['nb']}" if "nt" in env and "nb" in env else ""
    return [config.algo.name, config.env.name, size, env.get("coupling", "")]


class Tracker:
    """One W&B run: that of an experiment's ``config``, or else one that holds a report."""

    def __init__(
        self,
        settings: WandbSettings,
        folder: Path,
        name: str,
        group: str,
        config: Config | None = None,
        *,
        alone: bool = False,
    ) -> None:
        """Only a job that is ``alone``, and new, takes the id and the name that W&B's variables give."""
        self._alone = alone
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._run: Any = None
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._enabled = (os.environ.get("WANDB_MODE") if settings.mode == "auto" else settings.mode) != "disabled"
        if self._enabled:
            self._tasks.put(
                lambda: self._start(
                    settings, folder, name, settings.group or os.environ.get("WANDB_RUN_GROUP") or group, config
                )
            )
            self._thread.start()

    def _work(self) -> None:
        try:
            while task := self._tasks.get():
                task()
        except Exception as error:
            _log.warning(
                "W&B failed (%s). Training goes on; the local files are the record.", " ".join(str(error).split())
            )

    def _start(self, settings: WandbSettings, folder: Path, name: str, group: str, config: Config | None) -> None:
        import wandb

        # System statistics would compete with training for the cores.
        quiet = wandb.Settings(
            silent=True,
            console="off",
            x_disable_stats=True,
            x_disable_meta=True,
            init_timeout=PATIENCE_SECONDS / 2,
            finish_timeout=PATIENCE_SECONDS / 2,
        )
        given = {
            name.removeprefix("WANDB_"): own for name, own in os.environ.items() if name.startswith("WANDB_") and own
        }
        taken = _TAKEN_IDS | {getattr(wandb.run, "id", "")}
        own_id = self._alone and given.get("RUN_ID") not in taken
        _TAKEN_IDS.update([given["RUN_ID"]] if own_id and "RUN_ID" in given else [])
        tags = (*(_tags(config) if config else ["report"]), *settings.tags, *given.get("TAGS", "").split(","))
        self._run = wandb.init(
            id=None if own_id else secrets.token_hex(4),
            project=given.get("PROJECT", settings.project)
            if settings.project == WandbSettings().project
            else settings.project,
            entity=settings.entity,
            dir=given.get("DIR", folder),
            name=given.get("NAME", name) if self._alone else name,
            group=group,
            job_type=given.get("JOB_TYPE", "train") if config else "report",
            tags=[tag[:64] for tag in dict.fromkeys(tags) if tag],
            config=config.to_dict() if config else None,
            mode=_mode(settings.mode),
            reinit="create_new",
            settings=quiet,
        )
        self._run.define_metric("samples")
        self._run.define_metric("*", step_metric="samples")

    def log(self, rows: list[Row]) -> None:
        """The mean over runs of each measure at one step, and its interval under ``ci95/``."""

        def send() -> None:
            values = {"step": rows[0]["step"], "samples": rows[0]["samples"]}
            for name in (name for name in rows[0] if is_measure(name) and name != "samples"):
                entry = summarise(rows, name)
                values |= {name: entry["mean"]} if entry["mean"] is not None else {}
                values |= dict(zip((f"ci95/{name}_low", f"ci95/{name}_high"), entry["ci95"] or (), strict=False))
            self._run.log(values)

        self._tasks.put(send)

    def log_figures(self, paths: list[Path]) -> None:
        def send() -> None:
            import wandb

            self._run.log({f"figures/{path.stem}": wandb.Image(str(path)) for path in paths})

        self._tasks.put(send)

    def finish(self, *, failed: bool) -> None:
        if not self._enabled:
            return
        self._tasks.put(lambda: self._run.finish(exit_code=int(failed)))
        self._tasks.put(None)
        self._thread.join(PATIENCE_SECONDS)
        if self._thread.is_alive():
            _log.warning("W&B did not answer within %.0f s. The local files are the record.", PATIENCE_SECONDS)


def log_report(settings: WandbSettings, folder: Path, pictures: list[Path]) -> None:
    """The figures of a sweep or a study, as one more run of its group."""
    tracker = Tracker(settings, folder, "comparison", folder.name)
    tracker.log_figures(pictures)
    tracker.finish(failed=False)
