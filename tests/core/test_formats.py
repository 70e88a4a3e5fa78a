"""Sites, traces and logs in the formats and with the habits that people have."""

import gzip
import io
import json
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from drive_logs import on_logs, problem, street, write
from helpers import make_env, small, written

from torchmemq import InputError
from torchmemq.core.inputs.dialect import Dialect
from torchmemq.core.inputs.places import Centre
from torchmemq.qlearning.envs.sites import survey
from torchmemq.qlearning.inputs.sites import read_sites
from torchmemq.qlearning.inputs.traces import read_trace

GUESS = Dialect()

SITES = [("7", 10.0, 60.0), ("8", 10.01, 60.0), ("9", 10.0, 60.01)]
METRES = np.array([[0, 0], [558.0, 0], [0, 1114.12]])
"""At 60°, a degree of longitude is 55,800 m and one of latitude 111,412 m."""


def each(template, rows=SITES):
    return "".join(template.format(*row) for row in rows)


def geojson(sites=SITES, kind="Point", **more):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "lat": 0},
            "geometry": {"type": kind, "coordinates": at if kind == "Point" else [at, at]},
        }
        for name, *at in sites
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def zipped(name, content):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr(name, content)
    return archive.getvalue()


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, (header, rows) in sheets.items():
        sheet = book.create_sheet(name)
        for row in (["A title"], [], header.split(), *rows):
            sheet.append(row)
    book.save(path)
    return path


PLACEMARK = "<Folder><Placemark><name>{}</name><Point><coordinates>{},{},12</coordinates></Point></Placemark></Folder>"
KML = f'<?xml version="1.0"?><kml xmlns="http://www.opengis.net/kml/2.2"><Document>{each(PLACEMARK)}</Document></kml>'
GPX = '<?xml version="1.0"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{}</gpx>'
MERCATOR = [
    (name, 6378137 * np.radians(lon), 6378137 * np.arcsinh(np.tan(np.radians(lat)))) for name, lon, lat in SITES
]


@pytest.mark.parametrize(
    "content",
    [
        geojson(),
        geojson().encode("utf-16"),
        gzip.compress(geojson().encode()),
        geojson(MERCATOR, crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}),
        KML,
        zipped("doc.kml", KML),
        GPX.format(each('<wpt lon="{1}" lat="{2}"><name>{0}</name></wpt>')),
        each("LTE,222,10,23060,{},0,{},{},1140,4,1,1418816528,1598948816,0\n"),
        "name,position\n" + each("{},\"{{'lon': {}, 'lat': {}}}\"\n"),
        "name,WKT\n" + each("{},POINT ({} {})\n"),
        "name;Lat/Lon\n" + each("{0};{2}, {1}\n"),
    ],
    ids=range(11),
)
def test_sites_read_the_same_in_every_format(tmp_path, content):
    sites = read_sites(written(tmp_path, content), GUESS)
    assert (sites.position_m, sites.names) == (pytest.approx(METRES, abs=0.1), ["7", "8", "9"])


def test_the_sheet_with_the_columns_is_read_unless_several_have_them(tmp_path):
    sheets = {"notes": ("a b", [("one", "two")]), "north": ("name lon lat", SITES)}
    assert read_sites(workbook(tmp_path / "one.xlsx", sheets), GUESS).position_m == pytest.approx(METRES, abs=0.1)
    path = workbook(tmp_path / "two.xlsx", sheets | {"south": ("name lon lat", SITES[:1])})
    with pytest.raises(InputError, match=r"env\.sheet to one of north, south"):
        read_sites(path, GUESS)
    assert read_sites(path, Dialect(sheet="south")).names == ["7"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7", "a PDF"),
        (b"PAR1\0\0", "Parquet"),
        (b"SQLite format 3\0", "GeoPackage"),
        (b"\xd0\xcf\x11\xe0\0", "old Excel"),
        (zipped("sites.csv", "x,y"), "zip archive"),
        ("<!DOCTYPE html><html><body></body></html>", "a web page"),
        ('[{"lat": 1, "lon": 2}]', "JSON without"),
        (geojson()[:-9], "JSON that is broken"),
        (geojson().replace('"Feature"', '"feature"', 1), "feature 1: its type"),
        (KML[:-9], "no whole kml"),
        (geojson(kind="LineString"), "feature 1: it is no single point"),
        (geojson([*SITES, ("x", 10.0, 95.0)]), "feature 4: latitude"),
        (geojson(crs={"type": "link", "properties": {"href": "projection.wkt"}}), "crs points elsewhere"),
        ('<OGRVRTDataSource><OGRVRTLayer name="a"/></OGRVRTDataSource>', "XML with the root"),
        ('code,position\n1,"60.0, 10.0"\n', "The columns are code, position.*lat_lon:position"),
        ("Breite,Länge\n60.0,10.0\n", "It has 2 columns: Breite, Länge.*env.columns"),
    ],
    ids=lambda own: str(own)[:20],
)
def test_another_kind_of_file_is_named_for_what_it_is(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_sites(written(tmp_path, content), GUESS)


def surveyed(tmp_path, content, **env):
    return survey(small("iq", {"name": "sites", "path": written(tmp_path, content), **env}).env)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (each("{} {} {}\n"), ["name", "lon", "lat"]),
        ("Nr;Länge;Breite\n" + each("{};{};{}\n"), ["name", "lon", "lat"]),
        ("Nr;Länge;Breite;lat;id\n" + each("{};{};{};0;0\n"), {"id": "Nr", "lon": "Länge", "latitude": "Breite"}),
        ("name,position\n" + each('{},"[{}, {}]"\n'), {"lon_lat": "position"}),
    ],
)
def test_columns_can_be_named(tmp_path, content, columns):
    sites = surveyed(tmp_path, content, columns=columns).sites
    assert (sites.position_m, sites.names) == (pytest.approx(METRES, abs=0.1), ["7", "8", "9"])


def test_a_long_list_is_cropped_and_filtered_before_it_is_checked(tmp_path):
    content = (
        "radio,net,cell,lon,lat,range\n" + each("LTE,01,{},{},{},0\n") + "GSM,1,5,10,60,0\n" + "LTE,1,6,20,40,\n" * 6000
    )
    crop = {"centre": [60, 10], "within_m": 600, "radius_m": 800}
    assert surveyed(tmp_path, content, where={"radio": "lte", "net": [1, 2]}, **crop).sites.names == ["7", "8"]
    for env, message in [
        ({}, "env.within_m"),
        (crop | {"centre": [10, 60]}, "nearest site"),
        ({"where": {"net": 3}}, "They have 01, 1"),
    ]:
        with pytest.raises(InputError, match=message):
            surveyed(tmp_path, content, **env)


@pytest.mark.parametrize(("far_m", "warned"), [(500, False), (20_000, True)])
def test_a_grid_too_coarse_to_interfere_is_warned_of(tmp_path, caplog, far_m, warned):
    make_env(small("iq", {"name": "sites", "path": written(tmp_path, f"x,y\n0,0\n{far_m},{far_m}\n")}))
    assert ("never interfere" in caplog.text and "env.within_m" in caplog.text) == warned


MOVES = [(second, mover, 10.0 + mover / 100, 60.0 + second / 10_000) for mover in (0, 1) for second in range(0, 30, 2)]
CLOCK = [(f"0751{40 + second:02}" if second < 20 else f"0752{second - 20:02}", *rest) for second, *rest in MOVES]
TRACK = '<trkpt lon="{2}" lat="{3}"><time>2024-03-15T08:00:{0:02}Z</time></trkpt>'


@pytest.mark.parametrize(
    "content",
    [
        "time,id,lon,lat\n" + each("17000000{:02}000,{},{},{}\n", MOVES),
        "time,id,lon,lat\n" + each("17000000{:02}000000000,{},{},{}\n", MOVES),
        "Time (ms),id,lon,lat\n" + each("{}000,{},{},{}\n", MOVES),
        "time,id,lon,lat\n" + each("20170226{},{},{},{}\n", CLOCK),
        "date,time,id,lon,lat\n" + each("170226,{},{},{},{}\n", CLOCK),
        "day,time,id,lon,lat\n"
        + each("{},{},{},{},{}\n", [(*divmod(86_390 + second, 86_400), *rest) for second, *rest in MOVES]),
        "time,id,lon,lat\n"
        + each(
            "{},car{}{},{},{}\n",
            [(own[0], " \xa0"[own[0] % 4 // 2] + "\u200b" * (own[0] == 8), *own[1:]) for own in MOVES],
        ),
        GPX.format(
            each(
                "<trk><name>same</name><trkseg>{}</trkseg></trk>",
                [(each(TRACK, MOVES[at : at + 15]),) for at in (0, 15)],
            )
        ),
    ],
    ids=range(8),
)
def test_a_trace_is_the_same_whatever_its_units_and_spellings(tmp_path, content):
    trace = read_trace(written(tmp_path, content), GUESS, Centre(60, 10), None)
    assert (trace.step_s, trace.position_m.shape) == (pytest.approx(2), (15, 2, 2))
    assert trace.position_m[-1] == pytest.approx(np.array([[0, 312], [558, 312]]), abs=0.2)


def test_a_workbooks_dates_keep_their_times(tmp_path):
    rows = [(datetime(2024, 3, 1, 12, 0, second, 250_000), *rest) for second, *rest in MOVES]
    trace = read_trace(workbook(tmp_path / "a.xlsx", {"a": ("time id lon lat", rows)}), GUESS, Centre(60, 10), None)
    assert (trace.step_s, trace.position_m.shape) == (2, (15, 2, 2))


def test_a_heading_that_its_numbers_contradict_is_not_trusted(tmp_path):
    with pytest.raises(InputError, match="look like seconds"):
        read_trace(
            written(tmp_path, "time_ms,id,lon,lat\n" + each("17000000{:02},{},{},{}\n", MOVES)),
            GUESS,
            Centre(60, 10),
            None,
        )


def test_a_stray_byte_does_not_spoil_the_rest(tmp_path):
    content = "name,x,y\nGrößenmaß,0,0\n".encode() + "Café,50,50\n".encode("cp1252")
    assert read_sites(written(tmp_path, content), GUESS).names == ["Größenmaß", "Café"]


def test_a_clocks_digits_are_not_taken_as_seconds(tmp_path):
    path = written(tmp_path, "time,id,lon,lat\n" + each("{},{},{},{}\n", [(int(own), *rest) for own, *rest in CLOCK]))
    with pytest.raises(InputError, match=r"env\.time_unit to hhmmss or s"):
        read_trace(path, GUESS, Centre(60, 10), 2)
    assert [len(read_trace(path, Dialect(time_unit=own), Centre(60, 10), 2).position_m) for own in ("hhmmss", "s")] == [
        15,
        35,
    ]


def test_a_folder_with_a_file_for_each_mover_and_sumos_output(tmp_path):
    for mover in (0, 1):
        written(tmp_path, each("{3} {2} 0 17000000{0:02}\n", MOVES[15 * mover :][:15][::-1]), f"{mover}.txt")
    trace = read_trace(tmp_path, Dialect(columns=("lat", "lon", "occupied", "time")), Centre(60, 10), None)
    assert trace.position_m[-1] == pytest.approx(np.array([[0, 312], [558, 312]]), abs=0.2)
    step = '<timestep time="{0}.00"><vehicle id="a" x="{0}0" y="5"/><person id="b" x="7" y="{0}"/></timestep>'
    path = written(tmp_path, f"<fcd-export>{each(step, [(1,), (2,)])}</fcd-export>")
    assert read_trace(path, GUESS, None, None).position_m.tolist() == [[[10, 5], [7, 1]], [[20, 5], [7, 2]]]


def test_logs_come_through_the_same_reader(tmp_path):
    def levels(test_path):
        return (
            problem(on_logs(env={"path": write(tmp_path / "a.csv", street(1)), "test_path": test_path}))
            .splits[0]
            .test.rsrp_dbm.tolist()
        )

    assert levels(workbook(tmp_path / "b.xlsx", {"log": ("time x y cell rsrp", street(0))})) == levels(
        write(tmp_path / "b.csv", street(0))
    )
