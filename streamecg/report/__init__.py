"""A recording's report, and its beats as a plot or as a table."""

from streamecg.report.columns import beat_columns
from streamecg.report.plot import plot_beats

__all__ = ["beat_columns", "plot_beats"]
