"""``torchmemq inspect``: the whole account of how logs are read, as text and as a page."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from torchmemq.core.settings.base import parse
from torchmemq.core.settings.errors import InputError
from torchmemq.core.words import counted
from torchmemq.handover.logs.account import REPEATS, WAYS_OUT, Account, listed
from torchmemq.handover.problems.logs import LogSettings, account_of
from torchmemq.handover.splits import Frame, in_metres
from torchmemq.runs.console import aligned
from torchmemq.runs.report import figures
from torchmemq.runs.report.page import Section, write_page

SHOWN_ROWS, SHOWN_CELLS, SHOWN_POINTS = 12, 10, 30_000
_MENDED = {
    "rows without a fix": "The last fix holds for 5 s.",
    "rows out of order": "They are sorted.",
    REPEATS: "They are kept.",
}


def inspected(path: Path, changes: Mapping[str, Any]) -> Account:
    if others := [group for group, value in changes.items() if group != "env" or not isinstance(value, Mapping)]:
        raise InputError(f"{others[0]}: it has no bearing on reading. Give only settings that begin with env.")
    settings = parse(LogSettings, {**changes.get("env", {}), "path": path}, "env")
    # The account lists the warnings itself.
    logging.getLogger("torchmemq").addFilter(no_warnings := lambda record: record.msg != "Warning: %s")
    try:
        return account_of(settings)
    finally:
        logging.getLogger("torchmemq").removeFilter(no_warnings)


def _columns(account: Account) -> list[Section]:
    sections = []
    for (layout, headings), count in account.columns.most_common(3):
        text = (
            f"{count:,} file{'s have' if count > 1 else ' has'} {layout}. To change one: env.columns={{ROLE:HEADING}}."
        )
        sections.append(Section("Columns", text, [["Role", "Heading"], *map(list, headings)]))
    return sections


def _choices(account: Account) -> Section:
    drives, layer = account.drives, account.layer
    users = [drives.drive_names[drive] for drive in drives.drive.unique().tolist()]
    positions = "none" if drives.position.isnan().all() else "degrees" if account.degrees else "metres"
    rows = [
        ["Technology", layer.technology or "not named", "env.technology"],
        ["Operator or SIM", layer.operator or "not named", "env.operator"],
        ["Carrier", layer.carrier or "not named", "env.frequency"],
        ["Users", f"{len(users):,}: {listed(users, 2)}", "env.columns"],
        ["Cells", f"{len(drives.cells_seen()):,}{', by their global ids' * account.by_global_id}", "env.columns"],
        ["PCIs at several sites", listed(account.reused(), 8) or "none", "env.reuse_m"],
        ["Serving cell", f"known in {(drives.logged >= 0).double().mean():.0%} of the steps", "env.columns"],
        ["RSRP", "the strongest is {:.0f} to {:.0f} dBm".format(*drives.rsrp_dbm[:, 0].aminmax()), "env.rsrp_unit"],
        ["Positions", positions + ", with heights" * (drives.height_m is not None), "env.columns"],
        ["Pace", f"a scan every {account.pace_s:.3g} s or faster, for 95% of the time", "env.time_unit"],
        ["Silence that ends a path", f"{account.silence_s:g} s", "env.silence_s"],
        ["Step", f"{drives.step_s:g} s", "env.step_s"],
        ["Recorded side by side", listed(account.side_by_side(), 3) or "none", "env.keep_apart"],
        ["Reports kept", f"{account.share_of_reports:.1%} of {account.reports:,}", ""],
        ["Time kept", f"{account.share_of_time:.1%} of {account.recorded_s / 60:,.0f} minutes", "env.shortest_path_s"],
    ]
    return Section("Choices", table=[["What", "Setting", "Found"], *([what, by, found] for what, found, by in rows)])


def _layers(account: Account) -> list[Section]:
    rows = [
        [str(layer) or "not named", f"{count:,}", f"{count / account.reports:.1%}", "used" * account.layer.holds(layer)]
        for layer, count in account.layers.most_common(SHOWN_ROWS)
    ]
    text = f"The {SHOWN_ROWS} largest of {len(account.layers):,}." * (len(account.layers) > SHOWN_ROWS)
    return [Section("Carriers", text, [["Carrier", "Reports", "Share", ""], *rows])] if rows[1:] else []


def _left_out(account: Account) -> list[Section]:
    notes = WAYS_OUT | _MENDED
    rows = [[f"{count:,} {what}", notes.get(what, "")] for what, count in account.counts.items() if count]
    rows += [[name, f"It is a copy of {original}."] for name, original in list(account.copies.items())[:SHOWN_ROWS]]
    rows += [[name, f"Skipped: {reason}."] for name, reason in list(account.skipped.items())[:SHOWN_ROWS]]
    return [Section("Mended or left out", table=[["What", "Note"], *rows])] if rows else []


def sections_of(account: Account) -> list[Section]:
    warnings = [Section("Warnings", remarks=account.warnings())] if account.warnings() else []
    return [*_columns(account), _choices(account), *_layers(account), *_left_out(account), *warnings]


def _headline(account: Account) -> str:
    return f"{counted(len(account.drives.drive.unique()), 'drive')}: {account.drives.sizes()}."


def as_text(account: Account) -> str:
    parts = [_headline(account)]
    for section in sections_of(account):
        lines = [f"{section.title}. {section.text}".strip(), aligned(section.table), *section.remarks]
        parts.append("\n".join(filter(None, lines)))
    return "\n\n".join(parts)


def routes_and_cells(account: Account) -> Figure:
    drives = account.drives
    uses = drives.cell[:, 0].bincount(minlength=len(drives.cell_names))
    main_cells = uses.argsort(descending=True, stable=True)[: min(SHOWN_CELLS, int((uses > 0).sum()))].tolist()
    names = [figures.plain(drives.cell_names[cell][:24]) for cell in main_cells]
    is_placed = not drives.position.isnan().all()
    figure, (*maps, bars) = figures.panels(1 + 2 * is_placed, columns=3, size=(4.6, 4.6))
    colours = [figures.colour(index + (index >= 7)) for index in range(len(main_cells))]
    bars.barh(range(len(names)), 100 * uses[main_cells] / len(drives), color=colours, tick_label=names)
    bars.set(title="The cells that are most often strongest", xlabel="Share of the steps, %", ylabel="Cell")
    bars.invert_yaxis()
    if is_placed:
        shown = torch.arange(0, len(drives), 1 + len(drives) // SHOWN_POINTS)
        place_m = in_metres(drives, Frame.of(drives, account.degrees).centre)[shown]
        by_drive = [figures.colour(drive) for drive in drives.drive[shown].tolist()]
        colour_of = dict(zip(main_cells, colours, strict=True))
        by_cell = [colour_of.get(cell, (0.82, 0.82, 0.82, 1)) for cell in drives.cell[shown, 0].tolist()]
        for panel, title, dots in zip(
            maps, ("Routes, by drive", "The strongest cell"), (by_drive, by_cell), strict=True
        ):
            panel.scatter(place_m[:, 0], place_m[:, 1], s=4, color=dots, linewidths=0)
            panel.set(title=title, xlabel="East (m)", ylabel="North (m)")
            panel.set_aspect("equal", adjustable="datalim")
    return figure


def write_inspection(page: Path, account: Account, source: str) -> None:
    text = "Cells have the same colour on the map and in the bars. Grey is any other."
    drawn = Section("Routes and cells", text, figure=routes_and_cells(account), file=f"{page.stem}_routes")
    write_page(page, source, _headline(account), [drawn, *sections_of(account)])
