import numpy as np
import pytest
import torch
from helpers import make_env, small, written

import torchmemq
from torchmemq import InputError, train
from torchmemq.core.inputs.dialect import Dialect
from torchmemq.qlearning.inputs.sites import read_sites
from torchmemq.qlearning.inputs.traces import read_trace

CLEAN = "name,x,y,radius\nCafé,0.5,1200,80\nMill,100.25,1250.5,60\n"
GUESS = Dialect()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        CLEAN.replace("Café", "\x1b[32mCafé\x1b[0m\0"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        'name,x,y,radius\nCafé,"0,5",1200,80\nMill,"100,25","1.250,5",60\n',
        'name,x,y,radius\nCafé,0.5,"1,200",80\nMill,100.25,"1,250.5",60\n',
        "name;x;y;radius\nCafé;0,5;1.200;80\nMill;100,25;1\u00a0250,5;60\n",
        "Sites, as of May\n\n Name , X (m) , Y (m) , RANGE ,\n,,,,\n Café , 5e-1 , 1200 , 80,\n\n# end\nMill,100.25,1250.5,60",
        "y,radius_km,other,x,site name\n1200,0.080,,0.5,Café\n1250.5,0.060,x,100.25,Mill\n",
    ],
)
def test_a_site_file_reads_the_same_however_it_was_saved(tmp_path, content):
    sites = read_sites(written(tmp_path, content), GUESS)
    assert sites.position_m.tolist() == [[0.5, 1200], [100.25, 1250.5]]
    assert (sites.radius_m.tolist(), sites.names) == ([80, 60], ["Café", "Mill"])


def test_degrees_are_projected_to_metres(tmp_path):
    content = "radio,cell,lon,lat,range\nLTE,7,10.000,60.000,500\nLTE,8,10.010,60.000,500\nLTE,9,10.000,60.010,500\n"
    sites = read_sites(written(tmp_path, content), GUESS)
    # At 60°, a degree of longitude is 55,800 m and one of latitude 111,412 m.
    assert sites.position_m == pytest.approx(np.array([[0, 0], [558.0, 0], [0, 1114.12]]), abs=0.1)
    assert sites.names == ["7", "8", "9"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lat,lon\n144.9,-37.8\n", "line 2: lat is '144.9'.*swapped"),
        ("lat,lon\n48.1,11.5\n48.2,11.6\n11.5,48.1\n", "line 4: .*swapped"),
        ("x,y\n1,2\n\n30,\n", "line 4: y is missing"),
        ("x,y\n1,2\n30,NaN\n", "line 3: y is 'NaN'"),
        ("x,y\n1,5,20,5\n", "line 2: it has 4 cells"),
        ("x;y\n1,200;30\n", "line 2: x is '1,200'.*env.decimal"),
        ("x;y\n1.200;30\n", "line 2: x is '1.200'.*env.decimal"),
        ("x;y\n1,5;30\n2.5;70\n", "line 3: x is '2.5'"),
        ("x,y\n11.51,48.1\n11.52,48.2\n", "If they are degrees"),
        ("x,y,radius\n1,2,0\n", "line 2: radius is '0'"),
        ("x,y,X\n1,2,3\n", "two columns"),
        (CLEAN + "Total,100.75,2450.5,140\n", "line 4: this is a row of totals"),
        ("a,b\n1,2\n", "no header"),
        ("", "no header"),
        ("x,y\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
        ("x,y\n" + "1,2\n" * 5001, "the limit is 5,000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_site_file_is_refused_by_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_sites(written(tmp_path, content), GUESS)


def test_ambiguous_marks_and_code_pages_can_be_settled(tmp_path):
    path = written(tmp_path, "name;x;y\nМост;1,200;30\n".encode("cp1251"))
    sites = read_sites(path, Dialect("cp1251", ","))
    assert (sites.names, sites.position_m.tolist()) == (["Мост"], [[1.2, 30]])
    assert read_sites(path, Dialect("cp1251", ".")).position_m.tolist() == [[1200, 30]]


def trace_with(times):
    return "time;id;x;y\n" + "".join(f"{time};a;{x};5\n" for time, x in zip(times, (0, 10, 20, 60), strict=True))


@pytest.mark.parametrize(
    "times",
    [
        ["0", "60", "120", "240"],
        ["1711929480,5", "1711929540,5", "1711929600,5", "1711929720,5"],
        ["2024-03-31T23:58:00Z", "2024-04-01T01:59:00+02:00", "2024-04-01T00:00:00Z", "2024-04-01T00:02:00Z"],
        ["31.03.2024 23:58", "31.03.2024 23:59", "01.04.2024 00:00", "01.04.2024 00:02"],
        ["3/31/24 11:58 PM", "3/31/24 11:59 PM", "4/1/24 12:00 AM", "4/1/24 12:02 AM"],
        ["31 Mar 2024 23:58", "March 31, 2024 23:59", "2024/04/01 00:00", "01-Apr-2024 00:02"],
        ["01/02/2024 10:00", "01/02/2024 10:01", "01/02/2024 10:02", "01/02/2024 10:04"],
        ["45382.998611111", "45382.999305556", "45383", "45383.001388889"],
        ["10:00:00", "10:01:00", "10:02:00", "10:04:00"],
    ],
)
def test_a_trace_is_resampled_the_same_however_its_times_are_spelled(tmp_path, times):
    trace = read_trace(written(tmp_path, trace_with(times)), GUESS, None, None)
    assert (trace.step_s, trace.position_m[:, 0, 0].tolist()) == (60, [0, 10, 20, 40, 60])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024"], "line 3: .*env.day_first"),
        (["0", "60", "60", "120"], "line 4: .*somewhere else"),
        (["0", "", "2", "3"], "line 3: time is missing"),
        (["10:00", "soon", "10:02", "10:03"], "line 3: time is 'soon'"),
        (["10:00Z", "10:01", "10:02", "10:03"], "line 3: .*zone"),
        (["0", "1", "2", "1e9"], "env.trace_step_s"),
        (["0", "1", "2", "1e12"], "env.time_unit"),
    ],
)
def test_a_bad_trace_is_refused_by_its_line(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        read_trace(written(tmp_path, trace_with(times)), GUESS, None, None)


def test_training_never_sees_the_held_out_end_of_a_trace(tmp_path):
    trace = "t,id,x,y\n" + "".join(
        f"{t},{name},{t * 10},{y}\n" for t in range(10) for name, y in zip("abc", (0, 10, 20), strict=True)
    )
    network = {"name": "sites", "nt": 2, "step_m": 10, "margin_m": 0, "path": written(tmp_path, "x,y\n0,0\n90,20\n")}
    env = make_env(small("iq", network | {"trace": written(tmp_path, trace, "trace.csv")}))
    for part, expected in ((env, range(8)), (env.twin("evaluation", 8), (8, 9))):
        path = torch.stack([part.advance(torch.zeros_like(part.observe().state)).next.position for _ in range(30)])
        assert path[..., 0].unique().tolist() == list(expected)
        assert (path[..., 0].diff(dim=0).abs() == 1).all()
        assert (path[..., 0, 0] == path[..., 1, 0]).all()
        assert (path[..., 0, 1] != path[..., 1, 1]).all()


def test_tables_keep_only_the_nearest_candidates_and_holes_are_outage(tmp_path):
    lines = "".join(f"{x},0,25\n" for x in (*range(0, 100, 10), 200))
    network = {"name": "sites", "nt": 2, "step_m": 10, "margin_m": 0, "candidates": 3, "outage_cost": 7}
    config = small("nearest", network | {"path": written(tmp_path, "x,y,radius\n" + lines)})
    scene = make_env(config).scene
    position = torch.tensor([[[[5, 0], [15, 0]]]])
    assert scene.at(scene.station, position)[0, 0, 0].tolist() == [5, 4, 6]
    assert scene.at(scene.valid, position)[0, 0, 1].tolist() == [True, False, False]
    assert scene.costs(position, torch.zeros(1, 1, 2, dtype=torch.long))[0, 0, 1] == 7
    assert train(config).metrics["outage_share"]["mean"] == pytest.approx(6 / 21, abs=0.08)


@pytest.mark.parametrize("algo", ["iq", "factored_memq"])
def test_station_names_stay_text_and_the_policy_outlives_the_file(tmp_path, algo):
    path = written(tmp_path, "name,x,y,radius\n<b>,1000,0,70\n=1+1,1100,0,70\n$\\oops$,1050,50,30\n")
    torchmemq.run(small(algo, {"name": "sites", "nt": 2, "step_m": 10, "path": path}), tmp_path / "run")
    path.unlink()
    page, policy = (tmp_path / "run/report.html").read_text(encoding="utf-8"), torchmemq.load_policy(tmp_path / "run")
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    assert policy.associate([[1000, 0], [1100, 0]]) == [0, 1]
    table = torchmemq.export_csv(policy, tmp_path / "policy.csv")[0].read_text()
    assert ",'=1+1," in table
    assert ",=" not in table
