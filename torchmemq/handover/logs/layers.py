"""Handover is among the cells of one layer: one technology, one operator or SIM, and one carrier."""

from collections import Counter
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.settings.errors import InputError
from torchmemq.handover.logs.files import Log
from torchmemq.handover.logs.one_file import LogFile

SETTINGS = {"technology": "env.technology", "operator": "env.operator", "carrier": "env.frequency"}


class Layer(NamedTuple):
    """What the logs do not name, or a user leaves open, is blank."""

    technology: str = ""
    operator: str = ""
    carrier: str = ""

    def __str__(self) -> str:
        parts = (
            self.technology,
            self.operator and f"network {self.operator}",
            self.carrier and f"carrier {self.carrier}",
        )
        return ", ".join(filter(None, parts))

    def holds(self, other: "Layer") -> bool:
        """One carrier is of one network, so reports that name only the carrier belong to it."""
        is_same_network = other.technology in ("", self.technology) and other.operator in ("", self.operator)
        return is_same_network and other.carrier == self.carrier


def layers_in(log: Log, file: LogFile) -> tuple[list[Layer], NDArray[Any]]:
    """The file's layers, and the number of each report's."""
    names = [list(log.technologies), list(log.operators), list(log.carriers)]
    sizes = tuple(map(len, names))
    key = np.ravel_multi_index((file.technology, file.operator, file.reports.carrier), sizes)
    present = np.unique(key)
    numbers = zip(*np.unravel_index(present, sizes), strict=True)
    layers = [Layer(*(listed[number] for listed, number in zip(names, layer, strict=True))) for layer in numbers]
    return layers, np.searchsorted(present, key)


def count_layers(log: Log) -> tuple[Counter[Layer], set[Layer]]:
    """The reports of each layer, and the layers that served."""
    reports, served = Counter[Layer](), set[Layer]()
    for file in log.files:
        layers, layer = layers_in(log, file)
        reports.update(dict(zip(layers, np.bincount(layer).tolist(), strict=True)))
        served.update(compress(layers, np.bincount(layer, file.reports.serves)))
    return reports, served


def choose_layer(reports: Counter[Layer], served: set[Layer], wanted: Layer, source: str, *, trained: bool) -> Layer:
    """That with the most reports, of those that fit and served. ``trained`` says that ``wanted`` is a policy's."""
    layers = list(reports)
    for part, setting in SETTINGS.items():
        value = getattr(wanted, part)
        present = list(dict.fromkeys(getattr(layer, part) for layer, _ in reports.most_common() if layer in layers))
        if not value or (trained and present == [""]):
            continue
        layers = [layer for layer in layers if getattr(layer, part).casefold() == value.casefold()]
        if not layers:
            have = "They name none." if present == [""] else f"They have {', '.join(filter(None, present[:12]))}."
            if trained:
                raise InputError(f"{source}: training was on {part} {value}, which these logs lack. {have}")
            raise InputError(
                f"{setting}={value}: the logs of {source} have no such {part}. {have} Change it, or leave it out."
            )
    held = {layer: sum(count for other, count in reports.items() if layer.holds(other)) for layer in layers}
    return max(layers, key=lambda layer: (any(map(layer.holds, served)), held[layer]))
