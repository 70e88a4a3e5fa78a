"""Traces as phones, GeoLife and BonnMotion write them, and sites with odd properties."""

import gzip
import json

import numpy as np
import pytest
from helpers import written

from torchmemq import InputError
from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.places import Centre
from torchmemq.qlearning.inputs.sites import Selection, read_sites
from torchmemq.qlearning.inputs.traces import read_trace

PREAMBLE = "Some trajectory\r\nWGS 84\r\nAltitude is in Feet\r\nReserved 3\r\n0,2,255,My Track,0,0,2,8421376\r\n0\r\n"


def test_fixes_of_one_second_are_spread_over_it_but_two_movers_are_not_one(tmp_path):
    rows = "".join(f"{fix // 4},{5 * fix},0\n" for fix in range(12))
    trace = read_trace(written(tmp_path, "time,x,y\n" + rows), Dialect(), None, None)
    assert (trace.step_s, trace.position_m[:, 0, 0].tolist()) == (0.25, list(range(0, 60, 5)))
    rows = "".join(f"{fix // 2},{fix},{fix % 2 * 80}\n" for fix in range(12))
    with pytest.raises(InputError, match="two places at this time"):
        read_trace(written(tmp_path, "time,x,y\n" + rows, "two.csv"), Dialect(), None, None)


def test_geolifes_tracks_of_different_days_get_a_warning_and_can_start_together(tmp_path, caplog):
    for day in (1, 2, 3):
        fixes = (f"39.9{day},116.3{fix:03},0,492,39744.1,2008-10-0{day},02:53:{2 * fix:02}\r\n" for fix in range(10))
        written(tmp_path, PREAMBLE + "".join(fixes), f"{day}.plt")
    written(tmp_path, "Start Time\tEnd Time\tTransportation Mode\n", "labels.txt")
    assert len(read_trace(tmp_path, Dialect(), Centre(39.9, 116.3), None).position_m) == 86_400 + 10
    assert "never move at the same time" in caplog.text
    assert "env.trace_together=true" in caplog.text
    assert "labels.txt" in caplog.text
    caplog.clear()
    east_m = read_trace(tmp_path, Dialect(), Centre(39.9, 116.3), None, together=True).position_m[..., 0]
    assert np.diff(east_m, axis=0) == pytest.approx(np.full((9, 3), 8.55), abs=0.02)
    assert "same time" not in caplog.text


def test_bonnmotions_lines_are_movers(tmp_path):
    content = gzip.compress(b"#3D\n0.0 0 0 1.5 4.0 40 0 1.5\n0.0 10 10 1.5 2.0 10 30 1.5 4.0 10 10 1.5\n")
    trace = read_trace(written(tmp_path, content, "city.movements.gz"), Dialect(), None, 2)
    assert trace.position_m.tolist() == [[[0, 0], [10, 10]], [[20, 0], [10, 30]], [[40, 0], [10, 10]]]
    with pytest.raises(InputError, match="line 2: its 4 values"):
        read_trace(written(tmp_path, "0 1 2 5 6 7\n0 1 2 5\n", "cut.movements"), Dialect(), None, None)


def sites_with(tmp_path, properties, **more):
    points = [{"type": "Point", "coordinates": [8 + step, 50]} for step in (0, 0.001)]
    features = [{"type": "Feature", "geometry": point, "properties": properties} for point in points]
    path = written(tmp_path, json.dumps({"type": "FeatureCollection", **more, "features": features}), "sites.geojson")
    return read_sites(path, Dialect(), Selection()).position_m


@pytest.mark.parametrize("value", [[0.8, 2.6], ["a", "b"], [], [[1], [2]], [True, None], {"a": [1]}])
def test_a_property_may_hold_any_json_value(tmp_path, value):
    assert sites_with(tmp_path, {"carriers": value}).shape == (2, 2)


def test_an_unknown_coordinate_system_is_named(tmp_path):
    with pytest.raises(InputError, match="crs EPSG:123456 is unknown"):
        sites_with(tmp_path, {}, crs={"type": "name", "properties": {"name": "EPSG:123456"}})
    assert (
        len(sites_with(tmp_path, {}, crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}))
        == 2
    )


def test_a_receiver_may_waver_back_to_its_first_fix_within_a_second(tmp_path):
    rows = "".join(f"{fix // 4},{10 * (fix // 4) + fix % 2},0\n" for fix in range(8))
    trace = read_trace(written(tmp_path, "time,x,y\n" + rows), Dialect(), None, None)
    assert trace.position_m[:, 0, 0].tolist() == [0, 1, 0, 1, 10, 11, 10, 11]
