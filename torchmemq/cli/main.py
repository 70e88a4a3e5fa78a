"""The ``torchmemq`` command. Each subcommand imports what it needs, so that ``--help`` is quick."""

import argparse
import json
import os
import sys
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from torchmemq.cli.exits import plain_exits, say
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.study.plan import FORMS


def _new_folder(kind: str) -> Path:
    return Path("outputs") / f"{datetime.now():%Y-%m-%d_%H-%M-%S_%f}_{kind}"


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of 1 or more")
    return int(text)


def _regret(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < 1e12:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text} is not a regret of 0 or more, such as 0.1")


def _degrees(text: str) -> tuple[float, float]:
    with suppress(ValueError):
        latitude, longitude = map(float, text.split(","))
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            return latitude, longitude
    raise argparse.ArgumentTypeError(f"{text} is not a latitude and a longitude, such as 48.1,11.6")


def _report(arguments: argparse.Namespace) -> None:
    from torchmemq.runs.report.comparison import compare
    from torchmemq.runs.report.paper import Paper

    out = arguments.out or _new_folder("report")
    labels = {series: " ".join(text.split()) for series, text in arguments.label}
    paper = Paper(arguments.width, labels, arguments.order or (), arguments.target)
    notes = compare(arguments.folders, out, arguments.measure, paper).notes
    say(*notes, f"Saved in {out / 'comparison.html'}", sep="\n")


def _study(arguments: argparse.Namespace) -> None:
    from torchmemq.cli.study import run_study

    form, out = FORMS["full" if arguments.full else "quick"], arguments.out or _new_folder("study")
    table = run_study(form._replace(runs=arguments.runs or form.runs), out, arguments.workers, arguments.settings)
    for claim, *found, verdict in table[1:]:
        say(f"{claim}: {verdict}", *map("    {}: {}".format, table[0][1:], found), sep="\n")
    say(f"Saved in {out / 'study.html'}")


def _tune(arguments: argparse.Namespace) -> None:
    from torchmemq.cli.tuning import tune

    if "=" in arguments.algos:
        raise InputError(f"{arguments.algos}: name the algorithms first, as in torchmemq tune iq,memq env=cochannel")
    config_dir = arguments.config_dir and str(arguments.config_dir.absolute())
    for line in tune(arguments.algos.split(","), arguments.measure, arguments.workers, arguments.settings, config_dir):
        say(line)


def _evaluate(arguments: argparse.Namespace) -> None:
    from torchmemq.cli.composing import allow_imports, parse_changes
    from torchmemq.runs.console import aligned
    from torchmemq.runs.rows import metrics_table
    from torchmemq.scoring import rescored

    allow_imports(arguments.config_dir)
    metrics, notice = rescored(arguments.folder, parse_changes(arguments.settings))
    if notice and arguments.json:
        print(notice, file=sys.stderr)
    elif notice:
        say(notice, "", sep="\n")
    say(json.dumps(metrics, indent=1) if arguments.json else aligned(metrics_table(metrics)))


def _inspect(arguments: argparse.Namespace) -> None:
    from torchmemq.cli.composing import parse_changes
    from torchmemq.handover.inspection import as_text, inspected, write_inspection

    account = inspected(arguments.path, parse_changes(arguments.settings))
    say(as_text(account))
    if arguments.html is not None:
        page = _path(arguments.html) if arguments.html else _new_folder("inspect") / "inspect.html"
        write_inspection(page, account, str(arguments.path))
        say(f"\nSaved in {page}")


def _update(arguments: argparse.Namespace) -> None:
    from torchmemq.cli.composing import parse_changes
    from torchmemq.handover.export.update import update

    out = arguments.out or _new_folder("update")
    said = update(arguments.folder, arguments.new_logs, out, parse_changes(arguments.settings))
    say(f"Added: {said}", f"Saved in {out}", sep="\n")


def _export(arguments: argparse.Namespace) -> None:
    from torchmemq.runs.stored import export_csv, load_policy

    if arguments.to:
        from torchmemq.core.inputs.places import Centre
        from torchmemq.handover.export.levels import export_levels

        origin = arguments.origin and Centre(*arguments.origin)
        say(*export_levels(arguments.folder, arguments.to, arguments.run, origin), f"Saved in {arguments.to}", sep="\n")
        if not arguments.out:
            return
    trained = load_policy(arguments.folder, arguments.run)
    folder = arguments.folder if arguments.folder.is_dir() else arguments.folder.parent
    say("Saved in", *export_csv(trained, arguments.out or folder / f"policy_run{arguments.run}.csv"))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchmemq", description="Multi-agent tabular Q-learning with digital cousins."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("train", help="train and evaluate, with the arguments of train.py; see torchmemq train --help")

    inspect = commands.add_parser("inspect", help="say how drive tests are read, and train nothing")
    inspect.add_argument("path", type=_path, metavar="PATH", help="a log, a folder of them, or a pattern")
    inspect.add_argument("settings", nargs="*", metavar="SETTING=VALUE", help="such as env.frequency=1300")
    inspect.add_argument("--html", nargs="?", const="", metavar="FILE", help="also draw the routes and the cells heard")
    inspect.set_defaults(command=_inspect)

    evaluate = commands.add_parser("evaluate", help="score a stored policy again, or under changed settings")
    evaluate.add_argument("folder", type=_path, metavar="FOLDER")
    evaluate.add_argument("settings", nargs="*", metavar="SETTING=VALUE", help="such as env.mobility=waypoint")
    evaluate.add_argument("--json", action="store_true", help="print JSON in place of a table")
    evaluate.add_argument("--config-dir", action="append", default=[], help="where your own modules are")
    evaluate.set_defaults(command=_evaluate)

    update = commands.add_parser("update", help="add new drives to a stored handover policy, in a new folder")
    update.add_argument("folder", type=_path, metavar="FOLDER")
    update.add_argument("new_logs", type=_path, metavar="NEW_LOGS")
    update.add_argument("settings", nargs="*", metavar="SETTING=VALUE", help="how to read them, such as env.columns=…")
    update.add_argument("--out", type=_path, help="the folder to write (default: a new one under outputs/)")
    update.set_defaults(command=_update)

    export = commands.add_parser("export", help="write a stored policy as CSV, or the three levels of handover advice")
    export.add_argument("folder", type=_path, metavar="FOLDER")
    export.add_argument("--run", type=int, default=0, help="which run (default: 0)")
    export.add_argument("--out", type=_path, help="the file to write (default: policy_runN.csv in FOLDER)")
    export.add_argument("--to", type=_path, metavar="DIR", help="fit each level on all the drives, and write it there")
    export.add_argument(
        "--origin", type=_degrees, metavar="LAT,LON", help="where logs in metres have their 0, for the map"
    )
    export.set_defaults(command=_export)

    report = commands.add_parser(
        "report", help="merge run and sweep folders into one page, with figures and tables for a paper"
    )
    report.add_argument("folders", nargs="+", type=_path, metavar="FOLDER")
    report.add_argument("--out", type=_path, help="the folder to write (default: a new one under outputs/)")
    report.add_argument("--measure", help="draw the learning curves of this measure alone")
    report.add_argument(
        "--width", choices=("column", "page"), default="column", help="of the table and figure for a paper"
    )
    report.add_argument(
        "--label", nargs=2, action="append", default=[], metavar=("SERIES", "TEXT"), help="rename a series"
    )
    report.add_argument(
        "--order", nargs="+", metavar="SERIES", help="those to show first (default: as the labels come)"
    )
    report.add_argument(
        "--target",
        type=_regret,
        help="give the samples to this regret, as a fraction (default: a tenth of random choice's)",
    )
    report.set_defaults(command=_report)

    tune = commands.add_parser("tune", help="find each algorithm's best settings for a problem, on a seed of its own")
    tune.add_argument("algos", metavar="ALGO[,ALGO…]")
    tune.add_argument("settings", nargs="*", metavar="SETTING=VALUE", help="the problem, such as env=cochannel")
    tune.add_argument("--measure", default="regret", help="what to improve (default: regret)")
    tune.add_argument("--workers", type=_count, default=-1, help="algorithms at once (default: one for each core)")
    tune.add_argument("--config-dir", type=_path, help="where your own groups and modules are")
    tune.set_defaults(command=_tune)

    study = commands.add_parser("study", help="run the paper's study and check its claims; quick unless --full")
    study.add_argument("settings", nargs="*", metavar="SETTING=VALUE", help="for every job, such as seed=1")
    study.add_argument("--full", action="store_true", help="all seven sizes at full length, with 100 runs")
    study.add_argument("--runs", type=_count, help="runs of each experiment")
    study.add_argument("--workers", type=_count, default=-1, help="jobs at once (default: one for each core)")
    study.add_argument("--out", type=_path, help="the folder to write, or an unfinished study to go on with")
    study.set_defaults(command=_study)
    return parser


def _parsed(words: list[str]) -> argparse.Namespace:
    """Settings and folders may also come after an option."""
    parser = _parser()
    arguments, later = parser.parse_known_args(words)
    if later and (any(word.startswith("-") for word in later) or not vars(arguments).keys() & {"settings", "folders"}):
        parser.error(f"unrecognized arguments: {' '.join(later)}")
    if hasattr(arguments, "folders"):
        arguments.folders += map(_path, later)
    elif later:
        arguments.settings = [*arguments.settings, *later]
    return arguments


def main() -> None:
    if sys.argv[1:2] == ["train"]:
        from torchmemq.cli import training

        del sys.argv[1]
        return training.main()
    with plain_exits():
        arguments = _parsed(sys.argv[1:])
        arguments.command(arguments)
