"""The monitor in a browser: a ward view, a bed view and their alarms."""

from streamecg.web.sink import WebSink

__all__ = ["WebSink"]
