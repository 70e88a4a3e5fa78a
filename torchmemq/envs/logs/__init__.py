"""Handover on measurement logs."""

from torchmemq.envs.logs.recorded import RecordedLogs

ENVIRONMENT = RecordedLogs
