"""What a heading of a log means, from its words. No tool's exact spellings are listed, so that the next tool works too."""

import functools
import re
import unicodedata
from typing import NamedTuple

from torchmemq.core.inputs.names import key_of
from torchmemq.core.inputs.places import PLACE_ROLES

SERVING, NEIGHBOUR = "serving", "neighbour"
RSSI_PREFERENCE = 200
"""An RSSI is the power of a whole carrier. It stands for a cell's own only where nothing better is logged."""


def _ranked(*groups: str) -> dict[str, int]:
    """Each word with a preference: the lower, the sooner a column with it is taken."""
    return {word: 100 * place for place, group in enumerate(groups) for word in group.split()}


def _named(**groups: str) -> dict[str, str]:
    return {word: name for name, group in groups.items() for word in group.split()}


_LEVELS = _ranked("rsrp", "rscp rxlev rxlevel lev level dbm signal strength power pwr", "rssi rss")
_NO_LEVELS = "rsrq sinr snr qual quality tx threshold thresh offset min max loss pathloss battery noise interference"
_NO_LEVELS += " std delta diff bars asu headroom count pusch pucch prach ant antenna"
_NO_FLAGS = _NO_LEVELS + " index idx"
_PCIS = "pci pcid psc physical phys phy scrambling bsic"
_ACCESS_POINTS = "bssid mac ap wap"
_CELLS = _ranked("cell", "cid", "eci nci ci ecgi ncgi cgi gci global")
_CARRIERS = _ranked("bcch", "arfcn earfcn uarfcn nrarfcn", "freq frequency channel chan ch", "carrier", "band")
_NO_CARRIERS = (
    "bandwidth width bw ul uplink offset error quality aggregation count util utilization utilisation load busy"
)
_PLAIN = {
    "latitude": _ranked("latitude lat"),
    "longitude": _ranked("longitude lon lng long"),
    "height": _ranked("altitude alt", "height elevation z"),
    "operator": _ranked("plmn mnc", "operator provider ssid", "network"),
    "sim": _ranked("sim subscription"),
    "rnti": _ranked("rnti crnti"),
    "user": _ranked("user", "ue", "tx", "device phone", "vehicle", "imsi imei supi"),
    "drive": _ranked("drive", "trip route walk flight"),
    "accuracy": _ranked("accuracy acc hacc"),
    "x": _ranked("x easting"),
    "y": _ranked("y northing"),
}
"""Quantities whose heading may have no other word but a filler."""
_TIMES = _ranked("time timestamp datetime", "t ts utc epoch unix seconds millis", "date")
_EXACT_TIMES = "ms us ns millis milliseconds msec micros nanos iso abs absolute"
_TIME_KEYS = ("firstseen", "lastseen", "measuredat", "recordedat")
_NEIGHBOURING_KEYS = ("neighboring", "neighbouring", "isneighbor", "isneighbour")
_NO_TIMES = "advance trigger zone duration delay trip type"
_KINDS = "type role status state category tech technology rat radio system mode protocol generation"
_SIDES = _named(
    serving="serving serv srv pcell pcc primary sc s connected registered associated current",
    neighbour="neighbour neighbor neighbours neighbors neigh neighb nbr nb nc n other intra",
    detected="detected",
    listed="listed monitored",
    inter="inter",
    active="active",
    secondary="scell scc secondary",
)
_TECHNOLOGIES = _named(
    LTE="lte eutra eutran", NR="nr ss ssb csi", UMTS="umts wcdma hspa hsdpa hspap utra", GSM="gsm edge gprs geran"
) | _named(WiFi="wifi wlan", CDMA="cdma evdo")
_GENERATIONS = {"2": "gsm", "3": "umts", "4": "lte", "5": "nr"}
_FILLERS = "m id identity identifier identification code number num no name serial index idx is dl rx received top"
_FILLERS += " best gps pos position location coord deg degrees metres meters mw w db mhz sec mcc slot data info cells"
_FILLERS += " connection component stamp sys hor horizontal"
_ALL_LISTS = (_NO_LEVELS, _PCIS, _ACCESS_POINTS, _NO_CARRIERS, _EXACT_TIMES, _NO_TIMES, _KINDS, _FILLERS)
_VOCABULARY = {word for words in _ALL_LISTS for word in words.split()}.union(
    _LEVELS, _CELLS, _CARRIERS, _TIMES, _SIDES, _TECHNOLOGIES, *_PLAIN.values()
)
_ADDRESS = r"[\da-f]{2}(?:[:-][\da-f]{2}){5}"
_OF_ONE_CELL = re.compile(
    rf"(?:(?:rsrp|rssi?)[\W_]+(?:(?:cell|pci)[\W_]*)?(.+?)|({_ADDRESS})"
    r"|(?:rsrp|rssi?|cell|pci|cid|bs|site|w?ap|enb|gnb|beacon)?[\W_]*(\d+))(?:[\W_]*(?:rsrp|rssi?|dbm))*\W*",
    re.I,
)


class Meaning(NamedTuple):
    quantity: str = ""
    """``level``, ``pci``, ``bssid``, ``cell``, ``carrier``, ``kind``, ``flag``, ``time``, ``date``, or a plain one."""
    preference: int = 0
    side: str = ""
    """``SERVING``, a kind of neighbour, or nothing."""
    rank: str = ""
    """The number that the columns of one neighbour share."""
    technology: str = ""


@functools.lru_cache(maxsize=4096)
def _split(letters: str) -> tuple[str, ...] | None:
    """As the fewest known words that were written together, such as ``nrxlev``."""
    if not letters:
        return ()
    first_words = (letters[:end] for end in range(min(len(letters), 14), 0, -1) if letters[:end] in _VOCABULARY)
    splits = ((word, *rest) for word in first_words if (rest := _split(letters[len(word) :])) is not None)
    return min(splits, key=len, default=None)


def words_of(heading: str) -> list[str]:
    """In lower case. A number is a word.

    >>> words_of("NRxLev1"), words_of("mPhysCellId (4G)")
    (['n', 'rxlev', '1'], ['m', 'phys', 'cell', 'id', 'lte'])
    """
    text = unicodedata.normalize("NFKC", heading[:200])
    text = re.sub(r"(?<!\d)([2-5])[gG](?![a-zH])", lambda found: f" {_GENERATIONS[found[1]]} ", text)
    text = re.sub(r"(?i)e-utran?|wi-fi", lambda found: found[0].replace("-", ""), text)
    # A beam's RSRP is received, although it is named after the beam that was transmitted.
    text = re.sub(r"(?i)(?:tx[\W_]*)?(?<![a-z])brsrp", " rsrp ", text)
    # In brackets, these say whether a list is of cells or of beams.
    text = re.sub(r"(?i)\((?:cell|beam)[\W_]*level\)", " ", text)
    text = re.sub(r"(?i)(?<![a-z])l[13](?!\d)", " ", text)
    words: list[str] = []
    for token in re.findall(r"[^\W\d_]+|\d+", text):
        pieces = [token] if _split(token.casefold()) else re.findall(r"[A-Z]+(?![a-z])|.[^A-Z]*", token)
        for piece in map(str.casefold, pieces):
            known = _split(piece) or (piece,)
            # After a word, an s makes its plural.
            words += known[:-1] if known[1:] and known[-1] == "s" else known
    return words


def technology_of(text: str) -> str:
    """Of a value such as ``4G`` or ``CellInfoLte``; nothing if it names none."""
    return next((_TECHNOLOGIES[word] for word in words_of(text) if word in _TECHNOLOGIES), "")


def _best(words: set[str], preferences: dict[str, int]) -> int | None:
    return min((preferences[word] for word in words if word in preferences), default=None)


def _of_a_cell(words: set[str], *, is_placed: bool) -> tuple[str, int] | None:
    """What is said of one cell. ``is_placed`` is whether the heading has a side or a rank."""

    def has(listed: str) -> bool:
        return not words.isdisjoint(listed.split())

    if has(_NO_LEVELS):
        return None
    if (preference := _best(words, _LEVELS)) is not None:
        is_rssi = has("rssi rss") and not has("rsrp")
        return "level", RSSI_PREFERENCE if is_rssi else preference
    if (preference := _best(words, _CARRIERS)) is not None:
        return None if has(_NO_CARRIERS) else ("carrier", preference)
    if has(_KINDS):
        return None if has("phone") else ("kind", 0 if has("cell tech technology rat") else 100)
    if has(_PCIS):
        return "pci", 0
    if has(_ACCESS_POINTS):
        return "bssid", 0 if has("bssid") else 100
    if (preference := _best(words, _CELLS)) is not None:
        return "cell", preference
    return ("cell", 300) if is_placed and has("id") else None


def _of_a_row(words: set[str], key: str) -> tuple[str, int] | None:
    if in_one := next((role for role in ("lat_lon", "lon_lat", "position") if key in PLACE_ROLES[role]), None):
        return in_one, 0
    if key in _TIME_KEYS:
        return "time", 150
    if key in _NEIGHBOURING_KEYS:
        return "neighbouring", 0
    if key in ("date", "day"):
        return "date", 0
    if (preference := _best(words, _TIMES)) is not None and words.isdisjoint(_NO_TIMES.split()):
        return "time", preference - 10 * (not words.isdisjoint(_EXACT_TIMES.split()))
    meant = words - set(_FILLERS.split())
    for quantity, preferences in _PLAIN.items():
        # A position may be that of the phone, and an operator that of the SIM.
        owners = {"ue", "device", "phone", "user", "sim", "site", "network", "c", "current"} - preferences.keys()
        if meant - owners and meant - owners <= preferences.keys():
            return quantity, (_best(meant, preferences) or 0) + 50 * ("site" in meant)
    return None


@functools.lru_cache(maxsize=4096)
def meaning_of(heading: str) -> Meaning:
    """
    >>> meaning_of("Physical cell identity (LTE detected) - 2")[::2]
    ('pci', 'detected', 'LTE')
    """
    listed = words_of(heading)
    rank = ".".join(str(int(word)) for word in listed if word.isdecimal())
    words = {word for word in listed if not word.isdecimal()}
    unknown_words = len(words - _VOCABULARY)
    if found := _of_a_row(words, key_of(heading)):
        return Meaning() if rank else Meaning(found[0], found[1] + 20 * unknown_words + len(words))
    # A lone S may be a part of any name, and a neighbour may be said to be of the PCell.
    by_weight = sorted(listed, key=lambda word: (word == "s", word in ("pcell", "pcc") and bool(rank)))
    side = next((_SIDES[word] for word in by_weight if word in _SIDES), "")
    if side == "active" and rank in ("", "0"):
        side, rank = SERVING, ""
    technology = technology_of(heading)
    if found := _of_a_cell(words, is_placed=bool(side or rank)):
        is_something_else = found[0] == "cell" and (unknown_words or words & (_TIMES.keys() | {"lat", "lon"}))
        if not is_something_else and words.isdisjoint(("latitude", "longitude")):
            return Meaning(found[0], found[1] + 10 * unknown_words + ("csi" in words), side, rank, technology)
    elif side == SERVING and not rank and not unknown_words and words.isdisjoint(_NO_FLAGS.split()):
        return Meaning("flag", len(words), SERVING)
    elif side == NEIGHBOUR and rank and len(words) == 1:
        return Meaning("cell", 400, side, rank)
    return Meaning(rank=rank)


def cell_in(heading: str) -> str | None:
    """The cell, if this may head a column of one cell's levels.

    >>> cell_in("WAP011"), cell_in("rsrp_north"), cell_in("RSRP N1"), cell_in("RSRP (dBm)")
    ('011', 'north', None, None)
    """
    found = _OF_ONE_CELL.fullmatch(heading)
    if not found:
        return None
    name = "".join(found.groups(""))
    meaning = meaning_of(heading)
    is_a_side = meaning.side and (len(name) > 1 or meaning.rank)
    return None if found[1] and (is_a_side or name.casefold() in ("dbm", "mw", "index")) else name
