"""What the values of a log stand for: sentinels, flags, and levels in their units."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.names import key_of, name_of
from torchmemq.core.settings.errors import InputError
from torchmemq.handover.portable import WEAKEST_DBM, is_level, is_sentinel

_YES = {"pcell", "serving", "servingcell", "primary", "primaryserving", "primaryconnection", "registered", "connected"}
_YES |= {"1", "true", "yes", "y", "t", "s"}
_NO = {"0", "false", "no", "n", "f", "none", ""}
_UNITS = {
    "dbm_unsigned": "dBm without the sign",
    "lte_index": "an index of LTE",
    "nr_index": "an index of NR",
    "mw": "in mW",
    "w": "in W",
}


def known_name(value: Any) -> str:
    """The name of a cell, a carrier or the like; nothing for what tools write when they do not know it."""
    name = name_of(value)
    return "" if is_sentinel(name) else name


def says_serving(value: str) -> bool:
    return bool(known_name(value)) and key_of(name_of(value)) in _YES


def is_flag(value: str) -> bool:
    return key_of(known_name(value)) in _YES | _NO


def in_dbm(level: NDArray[np.float32], unit: str) -> NDArray[np.float32]:
    """LTE's index 0 to 97 and NR's 0 to 127 are those of 3GPP TS 36.133 and TS 38.133."""
    if unit in ("mw", "w"):
        with np.errstate(all="ignore"):
            dbm = 10 * np.log10(level.astype(np.float64)) + (30 if unit == "w" else 0)
        # The rounding of a power must not decide whether a whole margin is met.
        return dbm.round(2).astype(np.float32)
    if unit in ("lte_index", "nr_index"):
        most, offset = (97, 141) if unit == "lte_index" else (126, 157)
        return np.where((level >= 0) & (level <= most), level - offset, np.nan).astype(np.float32)
    return -level if unit == "dbm_unsigned" else level


def check_dbm(path: Path, level: NDArray[np.float32]) -> None:
    """Refuses levels that are mostly positive, with what each unit would make of them."""
    positive = level[(level > 0) & (level < -WEAKEST_DBM)]
    # One positive value alone is a mark for "not heard".
    if len(positive) <= is_level(level).sum() or positive.min() == positive.max():
        return
    usual = np.quantile(positive, [0.1, 0.9], method="nearest")
    readings = []
    for unit in ("mw", "w") if np.median(positive) < 1 else ("dbm_unsigned", "lte_index", "nr_index"):
        weak, strong = np.sort(in_dbm(usual, unit))
        if is_level(weak) and is_level(strong):
            readings.append(
                f"If it is {_UNITS[unit]}, set env.rsrp_unit={unit}: most are then {weak:.0f} to {strong:.0f} dBm."
            )
    raise InputError(f"{path}: RSRP such as {positive[0]:g} is not in dBm. {' '.join(readings) or 'Check the column.'}")


def wifi_band(carrier: str) -> str:
    """From a channel's number, or its frequency in MHz or GHz. A Wi-Fi client roams among all the channels of a band."""
    try:
        number = float(carrier)
    except ValueError:
        return carrier
    if 2.3 < number < 7.2 and not number.is_integer():
        number *= 1000
    if number < 2000:
        return "2.4 GHz" if number <= 14 else "5 GHz"
    return "2.4 GHz" if number < 3000 else "5 GHz" if number < 5925 else "6 GHz"
