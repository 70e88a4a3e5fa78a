"""``torchmemq export --to``: each level of advice, fitted once more on all the drives."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmemq.core.compute.batch import Batch
from torchmemq.core.compute.resources import computing
from torchmemq.core.inputs.places import Centre
from torchmemq.core.settings import registry
from torchmemq.core.settings.config import Config, configure
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.migration import completed
from torchmemq.core.storage import files
from torchmemq.handover import portable
from torchmemq.handover.answer import in_words, verdict
from torchmemq.handover.drives import Drives
from torchmemq.handover.export import handover_policy
from torchmemq.handover.export.maps import feature, write_map
from torchmemq.handover.export.offsets import export_offsets
from torchmemq.handover.export.trained import TrainedHandover
from torchmemq.handover.learning.pairs import fit_offsets
from torchmemq.handover.logs.sites import boxes_of, logged_name
from torchmemq.handover.policies.passes import PassPolicy
from torchmemq.handover.policies.standard import StandardPolicy
from torchmemq.handover.problems.logs import LogSettings, read
from torchmemq.handover.rules.a3_3gpp import tuning_of
from torchmemq.handover.rules.handover_memq import HandoverMemq
from torchmemq.handover.scoring.evidence import LEVELS
from torchmemq.handover.splits import Frame, in_degrees, prepared
from torchmemq.handover.standard import A3Values
from torchmemq.runs.folder import check_inputs, read_record
from torchmemq.runs.report.collection import read_experiment
from torchmemq.runs.stored import read_stored

A3, OFFSETS, MAP, POLICY = "a3.json", "cell_individual_offsets.csv", "map.geojson", "policy.npz"
FEWEST_HANDOVERS = 5


def _verdicts(folder: Path) -> dict[str, dict[str, Any]]:
    """By level, as the run found on its held-out drives."""
    folder = folder if folder.is_dir() else folder.parent
    is_scored = all((folder / name).exists() for name in (files.SUMMARY, files.METRICS))
    advice = files.read_json(folder / files.SUMMARY).get("advice", {}) if is_scored else {}
    found: dict[str, dict[str, Any]] = {level: {"verdict": "Not judged."} for level in LEVELS}
    drives = {row["drive"] for row in read_experiment(folder).rows} if advice else set()
    for level in advice.keys() & LEVELS:
        change = advice[level]["handovers_at_equal_signal"]
        said = verdict(change, advice[level]["cost"], len(drives))
        measured = f"{in_words(change, 'handovers')} at equal signal, against {advice['against']}."
        found[level] = {"verdict": f"{said} It has {measured}", "handovers_at_equal_signal": change}
    return found


def _all_drives(config: Config, run: int) -> Drives:
    """Of a simulated city, those that the run learned from."""
    settings = config.env
    if not (isinstance(settings, LogSettings) and settings.name == "logs"):
        return registry.find("env", settings.name)(settings, Batch(config.seed, (run,))).splits[0].training
    drives, degrees, *_ = read(settings)
    drives = drives.renumbered(drives.cells_seen())
    return prepared(drives, Frame.of(drives, degrees), settings, config.seed, degrees, settings.noise_dbm)


def _write_settings(
    into: Path, drives: Drives, fixed: A3Values | None, origin: Centre | None, verdicts: dict[str, dict[str, Any]]
) -> list[str]:
    """Levels 1 and 2."""
    setting, as_good = tuning_of(drives, fixed)
    plain, first, second = StandardPolicy(setting, drives.step_s), verdicts["a3_3gpp"], verdicts["a3_cio"]["verdict"]
    about = {"step_s": drives.step_s, "times_to_trigger_alike_ms": plain.setting.alike_ms(drives.step_s)}
    evidence = {"drives": len(drives.drive.unique()), "about_as_good": as_good._asdict(), **first}
    files.write_json(into / A3, setting._asdict() | about | evidence)

    offsets, support = fit_offsets(drives, plain)
    centre = drives.centre or origin
    places = (in_degrees(support.position_m, centre).flip(-1) if centre else support.position_m).round(decimals=6)
    columns = {
        "serving": [drives.cell_names[cell] for cell in offsets.serving.tolist()],
        "neighbour": [drives.cell_names[cell] for cell in offsets.neighbour.tolist()],
        "offset_db": offsets.offset_db.long().tolist(),
        "drives": support.drives.tolist(),
        "close_calls": support.close_calls.tolist(),
        "gain": support.gain.double().round(decimals=2).tolist(),
        "standard_error": support.standard_error.double().round(decimals=2).tolist(),
    }
    pairs = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    placed = [
        (pair, None if place.isnan().any() else place.tolist()) for pair, place in zip(pairs, places, strict=True)
    ]
    header = [*columns, *(("longitude", "latitude") if centre else ("x_m", "y_m")), "verdict"]
    files.write_csv(into / OFFSETS, header, ([*pair.values(), *(place or ("", "")), second] for pair, place in placed))
    said = [
        f"Level 1, {A3}: {setting}; {as_good}. {first['verdict']}",
        f"Level 2, {OFFSETS}: offsets for {len(pairs):,} pairs of cells. {second}",
    ]
    if not setting.time_to_trigger_ms:
        said[0] += f" 0 ms only means less than a step of {drives.step_s:g} s: the logs cannot show such a wait."
    if centre:
        write_map(into / MAP, [feature("Point", place, pair) for pair, place in placed if place], degrees=True)
        return [*said, f"{MAP} shows them."]
    return said + ["For a map, say where the logs' metres begin: --origin LAT,LON."] * bool(places.isfinite().any())


def _write_policy(into: Path, trained: TrainedHandover, drives: Drives | None, config: Config, judged: str) -> str:
    """Level 3. Without ``drives`` it is the stored one."""
    if trained.kind != PassPolicy.kind:
        return "Level 3 is not in this run. Train algo=handover_memq with cousins=passes."
    if drives:
        policy, frame = HandoverMemq.configured(config).policy_for(drives), Frame(drives.cell_names, drives.centre)
        boxes = boxes_of(drives, degrees=drives.centre is not None)
    else:
        policy, frame = trained.causal, trained.frame
        boxes = trained.known.cell_boxes if trained.known else torch.zeros(len(frame.cell_names), 2, 3)
    assert isinstance(policy, PassPolicy)
    about = {
        "format": handover_policy.FORMAT,
        "verdict": judged,
        "step_s": trained.step_s,
        "hold_steps": trained.hold_steps,
        "uses_positions": trained.uses_positions,
        "centre_degrees": frame.centre or (),
        "logged_names": list(map(logged_name, frame.cell_names)),
        "cell_boxes": boxes.numpy(),
        "reuse_m": getattr(config.env, "reuse_m", None) or 0.0,
    }
    arrays: dict = policy.arrays() | about
    np.savez_compressed(content := io.BytesIO(), **arrays)
    files.write_bytes(into / POLICY, content.getvalue())
    for module in (portable, handover_policy):
        source = Path(str(module.__file__))
        files.write_bytes(into / source.name, source.read_bytes().replace(portable.__name__.encode(), b"portable"))
    is_a3 = "" if policy.networks.layers else " The passes said too little, so it is tuned A3."
    return f"Level 3, {POLICY} with handover_policy.py: it holds the routes that were driven.{is_a3} {judged}"


def export_levels(folder: Path, into: Path, run: int = 0, origin: Centre | None = None) -> list[str]:
    """Returns what was written, in words."""
    stored, settings = read_stored(folder, run)
    if stored.job != "handover" or settings["env"].get("coupling") == "load":
        raise InputError("--to: only a run on logs, without env.coupling=load, has levels of advice. Leave it out.")
    if taken := [name for name in (A3, OFFSETS, MAP, POLICY) if (into / name).exists()]:
        raise InputError(f"{into}: it already has {taken[0]}, which is kept. Choose another folder.")
    is_ours = settings["algo"]["name"] in ("handover_memq", "a3_3gpp", "a3_cio")
    config = configure(**completed(settings) | {"device": "cpu"} | ({} if is_ours else {"algo": "a3"}))
    trained, verdicts = None, _verdicts(folder)
    with suppress(InputError):
        trained = TrainedHandover(stored, settings, run)
    with computing(config.trainer):
        try:
            check_inputs(config, read_record(folder if folder.is_dir() else folder.parent))
        except InputError as error:
            if not (trained and trained.kind == PassPolicy.kind):
                raise InputError(f"Each level is fitted on the logs of training. {error}") from None
            cause = "this folder is an update" if (folder / files.UPDATE).exists() else str(error).partition(". ")[0]
            drives, said = (
                None,
                [f"Levels 1 and 2 need the logs of training ({cause}). Level 3 is run {run}'s, as stored."],
            )
        else:
            drives = _all_drives(config, run)
            if (changes := int(((drives.cell[:, 0].diff() != 0) & ~drives.starts[1:]).sum())) < FEWEST_HANDOVERS:
                raise InputError(
                    f"Nothing is written: the strongest cell changes {changes} times in these logs, so they cannot tell "
                    "one setting from another. Log drives that cross between cells."
                )
            said = _write_settings(
                into, drives, config.algo if isinstance(config.algo, A3Values) else None, origin, verdicts
            )
        if trained:
            said.append(_write_policy(into, trained, drives, config, verdicts["handover_memq"]["verdict"]))
            with suppress(InputError):
                export_offsets(trained, into / f"policy_run{run}.csv")
    return said
