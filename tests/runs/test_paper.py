"""Comparisons that are fair, and what goes from them into a paper."""

import csv
import re
import shutil

import pytest
from helpers import small
from hypothesis import given
from hypothesis import strategies as st

import torchmemq
from torchmemq import InputError
from torchmemq.runs.report import figures, latex
from torchmemq.runs.report.collection import Experiment
from torchmemq.runs.report.comparison import compare
from torchmemq.runs.report.paper import Paper, samples_needed
from torchmemq.runs.rows import saving


def rows_of(*regrets):
    return [{"step": n, "run": 0, "samples": 10 * 2**n * bool(n), "regret": regret} for n, regret in enumerate(regrets)]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """``sarsa`` has seed 0, and ``iq`` also seed 1, whose costs are made to look tiny."""
    folder = tmp_path_factory.mktemp("sweep")
    for job, (algo, seed) in enumerate([("sarsa", 0), ("iq", 0), ("iq", 1)]):
        config = small(algo, {"name": "scheduling", "queue": 2}, seed=seed, trainer={"report": False, "steps": 8})
        torchmemq.run(config, folder / str(job))
        rows = list(csv.DictReader((path := folder / str(job) / "metrics.csv").read_text().splitlines()))
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, [*rows[0], "cost"])
            writer.writeheader()
            writer.writerows(row | {"cost": (0.02, 0.03, 0.001)[job]} for row in rows)
    shutil.copytree(folder / "0", folder / "3")
    return folder


def test_a_report_ranks_on_shared_runs_and_writes_a_table_and_a_figure_for_a_paper(sweep, tmp_path):
    paper = Paper(labels={"iq": "_Q & 100% $λ$", "sarsa": "[SARSA]"}, order=["sarsa"])
    compared = compare([sweep], tmp_path, paper=paper)
    ranks = {
        row["series"]: row["rank"]
        for row in csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())
        if row["rank"]
    }
    assert int(ranks["[SARSA]"]) < int(ranks["_Q & 100% $λ$"])
    assert any("over 2 of 4 runs: [SARSA] lacks 2 (of seed 1)" in note for note in compared.notes)
    assert any(re.search(r"3 has the settings and the seed of .*0\.", note) for note in compared.notes)

    body = (tmp_path / "comparison.tex").read_text().partition("\\midrule\n")[2].splitlines()
    assert [line.partition(" & 0")[0].partition(" & 1")[0] for line in body[:2]] == [
        "{[}SARSA]",
        r"\_Q \& 100\% \$$\lambda$\$",
    ]
    for pdf in tmp_path.glob("*.pdf"):
        assert b"/Type3" not in pdf.read_bytes()
        assert b"/FontFile2" in pdf.read_bytes()
    assert b"/MediaBox [ 0 0 250.56 " in (tmp_path / "paper_0.pdf").read_bytes()


@pytest.mark.parametrize(
    ("labels", "message"), [({"sarsaa": "A"}, "^sarsaa: there is no such series"), ({"sarsa": "iq"}, "the same label")]
)
def test_wrong_labels_are_refused(sweep, tmp_path, labels, message):
    with pytest.raises(InputError, match=message):
        compare([sweep], tmp_path, paper=Paper(labels=labels))


@given(st.text())
def test_escaped_text_has_no_sign_that_latex_would_act_on(text):
    escaped = latex.escaped(text)
    commands = (
        r"\$\\[A-Za-z]+\$|\$-\$|\\texttt\{\\char34\}|\\text[a-z]+|\\[`'^~=u.\"rHvc]\{[A-Za-z]\}|\\[&%$#_{}]|\{\[\}"
    )
    left = re.sub(commands, "", escaped)
    assert not set(left) & set("\\&%$#_~^\n[")
    assert left.count("{") == left.count("}")
    assert all(sign.isascii() or sign in latex._AS_THEY_ARE for sign in escaped)


def test_signs_that_pdftex_lacks_are_set_as_mathematics_or_named():
    expected = r"$\epsilon$\textsubscript{0}$\ne$$\surd$$\infty$ $\phi$ \'{e} {[}U+4E2D]"
    assert latex.escaped("ϵ₀≠√∞ ϕ é 中") == expected


def test_the_samples_needed_are_those_from_which_the_regret_stays_low():
    group = [Experiment({}, rows_of(*regrets)) for regrets in ((1, 0.05, 0.2, 0.1, 0), (1, 0.5, 0.4, 0.3, 0.2), (0,))]
    assert samples_needed(group, 0.1)[1:] == ["80", "> 160", "–"]


def test_the_default_goal_is_a_tenth_of_random_choices_regret_and_a_first_evaluation_is_a_bound():
    group = [Experiment({}, rows_of(0.15, *regrets)) for regrets in ((0.01, 0.01), (0.05, 0.01))]
    group.append(Experiment({"algo.name": "random"}, rows_of(0.14)))
    assert samples_needed(group, None) == ["Samples to\nregret 1%", "≤ 20", "40", "–"]


def test_sizes_are_the_columns_of_one_table_and_regret_is_in_percent_as_on_the_console(tmp_path, no_yardsticks):
    regrets = []
    for states in (5, 6):
        config = small("iq", {"name": "mdp", "states": states}, runs=1, trainer={"report": False, "steps": 2})
        regrets.append(torchmemq.run(config, tmp_path / str(states)).metrics)
    compare([tmp_path], tmp_path, measure="regret")
    table = (tmp_path / "comparison.tex").read_text()
    assert table.count(r"\begin{table}") == 1
    assert r"Regret, \% & mdp env.states=5 & mdp env.states=6" in table
    assert "iq & {:.3g} & {:.3g}".format(*(100 * metrics["regret"]["mean"] for metrics in regrets)) in table


def test_the_cousins_share_is_drawn_beside_that_of_the_real_samples():
    rows = [row | {"move_weight_structure": 1.0, "cousin_weight": 0.02} for row in rows_of(1, 1, 1)]
    of_model = figures.cousin_weights(rows).axes[0]
    assert {line.get_label(): line.get_ydata()[-1] for line in of_model.lines} == {
        "all cousins": 0.02,
        "real samples": 0.98,
    }


def test_curves_differ_in_grey_those_that_coincide_are_named_and_log_axes_have_plain_ticks():
    falling = [0.9 * 0.65**n for n in range(10)]
    series = {"_a": rows_of(*falling), "b": rows_of(*falling), "c": rows_of(*[0.9] * 10)}
    figure = figures.learning_curves(series, only="regret")
    (panel,) = figure.axes
    figure.draw_without_rendering()
    assert len({(line.get_linestyle(), line.get_marker()) for line in panel.lines}) == 3
    assert panel.get_title("left").strip() == "_a and b coincide"
    assert len(figure.legends[0].texts) == 3
    assert [label.get_text() for label in panel.get_xticklabels()] == ["30", "100", "300", "1k", "3k"]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["3", "10", "30", "100"]


@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0.01, 100)), min_size=2, max_size=4))
def test_no_saving_of_a_cost_passes_all_of_it(costs):
    ours, theirs = ([{"run": run, "cost": own[side]} for run, own in enumerate(costs)] for side in (0, 1))
    assert saving(ours, theirs)["ci95"][1] <= 1
