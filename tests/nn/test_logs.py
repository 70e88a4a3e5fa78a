"""``fit`` reads logs as people have them."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from torchmemq import MEMQ, InputError, MixedMEMQ

TEXT = """store,day,stock,coming,order,profit,closed
north,1,0,1,1,2.5,false
south,1,2,0,0,1,false
north,2,1,1,0,-1,false
south,2,1,0,1,4,true
north,3,2,1,1,7,false
"""
COLUMNS = {"observation": ["stock", "coming"], "action": "order", "reward": "profit", "episode": "store"}
COLUMNS |= {"terminated": "closed"}
# The state is 2·stock + coming, and the next state 6 is the end. North's last row has no next state.
STEPS = {(1, 1, 3): 2.5, (3, 0, 5): -1, (4, 0, 2): 1, (2, 1, 6): 4}


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "log.csv").write_text(TEXT)
    return path


def steps_of(source, columns=COLUMNS):
    agent = MEMQ((3, 2), 2, gamma=0, cousins=[], pool_actions=False).fit(source, columns=columns)
    assert agent.counts.values().eq(1).all()
    return {
        tuple(step): round(agent.q_tables[0, step[0], step[1]].item(), 1) for step in agent.counts.indices().T.tolist()
    }


def as_parquet(file):
    pd.read_csv(file).to_parquet(path := file.with_suffix(".parquet"))
    return path


def as_german_excel(file):
    file.write_text("Orders\n\n" + TEXT.replace(",", ";").replace(".", ",").replace("stock", "Stock "), "utf-16")
    return file


FORMS = {
    "path": str,
    "parquet": as_parquet,
    "semicolons": as_german_excel,
    "pandas": pd.read_csv,
    "nullable": lambda file: pd.read_csv(file).convert_dtypes().astype({"store": "category"}),
    "polars": pl.read_csv,
    "arrow": lambda file: pa.table(pd.read_csv(file)),
    "dict": lambda file: pd.read_csv(file).to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_episodes_take_the_place_of_next_observations(form, file):
    assert steps_of(form(file)) == STEPS


@pytest.mark.parametrize("as_time", [lambda day: day, lambda day: pd.to_datetime(day, unit="D"), "2027-01-0{}".format])
def test_a_time_orders_the_rows(as_time, file):
    table = pd.read_csv(file).iloc[::-1]
    assert steps_of(table.assign(day=table["day"].map(as_time)), COLUMNS | {"time": "day"}) == STEPS


def test_a_cost_is_a_negated_reward(file):
    columns = {role: names for role, names in COLUMNS.items() if role != "reward"} | {"cost": "profit"}
    assert steps_of(file, columns) == {step: -reward for step, reward in STEPS.items()}


def test_one_flag_says_how_all_episodes_end(file):
    assert steps_of(file, COLUMNS | {"terminated": True}) == STEPS | {(5, 1, 6): 7}
    assert steps_of(file, COLUMNS | {"terminated": False}).keys() == STEPS.keys() - {(2, 1, 6)}


def test_an_episode_may_end_in_a_row_with_only_its_observation(file):
    file.write_text(TEXT + "north,4,0,0,,,\n")
    assert steps_of(file) == STEPS | {(5, 1, 0): 7}


def test_next_observations_may_have_columns_and_be_blank_at_the_end():
    table = pd.DataFrame({"s": [[0, 1], [1, 1]], "action": [1, 0], "reward": [2, 3], "x": [1, None], "y": [1, None]})
    columns = {"observation": "s", "next_observation": ["x", "y"]}
    assert steps_of(table.assign(terminated=[0, 1]), columns) == {(1, 1, 3): 2, (3, 0, 6): 3}


def test_masks_may_have_a_column_for_each_action(file):
    table = pd.read_csv(file).assign(may_wait=True, may_order=lambda rows: rows["order"] == 1)
    agent = MEMQ((3, 2), 2).fit(table, columns=COLUMNS | {"mask": ["may_wait", "may_order"]})
    assert {agent.act((2, 0)) for _ in range(30)} == {0}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("north,2,1,1", "north,2,3,1", "log.csv, line 4: stock is '3'. It is outside its space, 0…2"),
        ("north,2,1,1", "north,2,1,", "log.csv, line 4: coming is missing"),
        ("south,1,2,0,0", "south,1,2,0,", "log.csv, line 3: order is missing"),
        (",2.5,", ",much,", "log.csv, line 2: profit is 'much'. Give a number"),
        (",2.5,", ",1e99,", "log.csv, line 2: profit is '1e99'. It must be within"),
        ("4,true", "4,perhaps", "log.csv, line 5: closed is 'perhaps'"),
        ("south,1", ",1", "log.csv, line 3: store is missing"),
        ("north,3", "north,2", "log.csv, line 6: day is '2'. Its episode has that time twice"),
        ("profit", "gain", "log.csv lacks profit. It has store, day, stock, coming, order, gain, closed"),
        (TEXT, "", "log.csv"),
        (TEXT[TEXT.index("north") :], "", "there are no rows below the header"),
    ],
)
def test_a_fault_in_a_file_names_its_line_and_column(old, new, message, file):
    file.write_text(TEXT.replace(old, new))
    with pytest.raises(InputError) as refusal:
        steps_of(file, COLUMNS | {"time": "day"})
    assert message in str(refusal.value)


def test_a_fault_in_a_data_frame_names_its_row_and_column(file):
    table = pd.read_csv(file)
    table.loc[3, "order"] = 5
    with pytest.raises(InputError, match="transitions, row 3: order is '5'"):
        steps_of(table)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (COLUMNS | {"observation": "stock"}, "observation has the columns .*stock.*, and needs 2"),
        (COLUMNS | {"rewards": "profit"}, "Did you mean reward"),
        (COLUMNS | {"cost": "profit"}, "both a reward and a cost"),
        ({role: COLUMNS[role] for role in COLUMNS if role != "episode"}, "neither next_observation nor episode"),
        ({role: COLUMNS[role] for role in COLUMNS if role != "terminated"}, "lacks terminated"),
        (COLUMNS | {"episode": ["store", "day"], "terminated": False}, "no episode has a second row"),
        (["stock"], "give a dict from roles to headings"),
    ],
)
def test_wrong_columns_are_named(columns, message, file):
    with pytest.raises(InputError, match=message):
        steps_of(file, columns)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        steps_of(tmp_path / "absent.csv")


def test_each_agent_of_a_team_may_have_a_file(file):
    team = MixedMEMQ({"a": (3, 2), "b": (3, 2)}, {"a": 2, "b": 2})
    assert team.fit({"a": file, "b": pd.read_csv(file)}, columns=COLUMNS).eval().act({"a": (0, 1)}) == {"a": 1}
    with pytest.raises(InputError, match="Agent 'b': transitions lacks order"):
        team.fit({"a": file, "b": pd.read_csv(file).drop(columns="order")}, columns=COLUMNS)
