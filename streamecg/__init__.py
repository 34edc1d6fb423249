"""Real-time ECG delineation and alarms. Not a certified medical device.

The names here are the public interface. Each loads its module on first use, so that importing
the events, or asking a command for help, does not load the compiler.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from streamecg.errors import InputError, StreamEcgError
from streamecg.events import Alarm, Beat, Event, Qrs, Status, Vitals

if TYPE_CHECKING:
    from streamecg.alarms.limits import AlarmLimits
    from streamecg.analysis.analyzer import Analyzer
    from streamecg.analysis.profile import Profile
    from streamecg.mqtt.settings import MqttSettings
    from streamecg.pipeline.monitor import Monitor
    from streamecg.report import beat_columns, plot_beats
    from streamecg.settings import Settings
    from streamecg.sinks.mqtt import MqttSink
    from streamecg.sources import open_source
    from streamecg.sources.files import open_recording

_HOMES = {
    "AlarmLimits": "alarms.limits",
    "Analyzer": "analysis.analyzer",
    "Monitor": "pipeline.monitor",
    "MqttSettings": "mqtt.settings",
    "MqttSink": "sinks.mqtt",
    "Profile": "analysis.profile",
    "Settings": "settings",
    "beat_columns": "report",
    "open_recording": "sources.files",
    "open_source": "sources",
    "plot_beats": "report",
}
__all__ = [
    "Alarm",
    "AlarmLimits",
    "Analyzer",
    "Beat",
    "Event",
    "InputError",
    "Monitor",
    "MqttSettings",
    "MqttSink",
    "Profile",
    "Qrs",
    "Settings",
    "Status",
    "StreamEcgError",
    "Vitals",
    "beat_columns",
    "open_recording",
    "open_source",
    "plot_beats",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value
