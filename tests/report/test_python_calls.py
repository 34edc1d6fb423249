import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from streamecg import InputError, Qrs, beat_columns, plot_beats
from tests.support.beats import FS, beat

EVENTS = [Qrs("bed", "a", 0, 250, 1, None), beat(1), beat(2, "V", rr=1000), beat(30)]


def test_beats_become_a_data_frame():
    table = pd.DataFrame(beat_columns(iter(EVENTS)))
    assert table.label.tolist() == ["N", "V", "N"]
    assert table.qrs_on.tolist() == [240, 490, 7490]
    np.testing.assert_array_equal(table.pr_ms, [160, np.nan, 160])
    assert table.qtc_bazett_ms.dtype == float
    assert list(pd.DataFrame(beat_columns([]))) == list(table)


def test_waves_and_peaks_are_drawn_where_the_beats_say():
    signal = np.arange(40 * FS, dtype=float)
    ax = plot_beats(signal, EVENTS, FS, ax=Figure().subplots())
    shaded = {
        spans.get_label(): [tuple(path.get_extents().intervalx) for path in spans.get_paths()]
        for spans in ax.collections
    }
    np.testing.assert_allclose(shaded["P"], [(0.8, 0.9)])
    np.testing.assert_allclose(shaded["T"], [(1.18, 1.36), (2.18, 2.36)])
    assert ax.lines[2].get_xydata().tolist() == [[1, 250], [2, 500]]
    assert [(text.get_text(), text.get_position()[0]) for text in ax.texts] == [("N", 1), ("V", 2)]


def test_a_window_beyond_the_signal_is_refused():
    with pytest.raises(InputError, match="lasts 4 s"):
        plot_beats(np.zeros(1000), EVENTS, FS, start_s=9)
