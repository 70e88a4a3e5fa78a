"""Checks the arguments of ``MEMQ.fit``."""

from typing import Any

from torchmemq.core.settings.errors import InputError
from torchmemq.nn import tensordicts
from torchmemq.nn.arguments import check_rule_made_the_log, checked_caution, checked_rule
from torchmemq.nn.logs import read_log
from torchmemq.nn.spaces import Space
from torchmemq.nn.transitions import COLUMNS, CheckedLog, checked_samples


def checked_log(spaces: tuple[Space, Space], transitions: Any, columns: Any, caution: Any, logger: Any) -> CheckedLog:
    caution = checked_caution(caution)
    if is_collected := tensordicts.is_collected(transitions):
        steps = tensordicts.plain_steps(transitions)
        transitions = tensordicts.columns_in(steps, *spaces)
        tensordicts.warn_of_unread(steps, tensordicts.first_keys(*spaces))
    log = read_log(transitions, columns, *spaces)
    given = [log.columns[name] for name in COLUMNS]
    samples, masks = checked_samples(*spaces, given, log.columns.get("mask"), log.columns.get("next_mask"))
    if not len(samples.state):
        raise InputError("transitions is empty. Give at least one sample.")
    if (rule := None if logger is None else checked_rule(logger, "logger", *spaces)) is not None:
        check_rule_made_the_log(rule, "logger", samples.state, samples.action)
    return CheckedLog(samples, masks, caution, rule, log.episode, log.labels, is_collected)
