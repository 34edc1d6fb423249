"""One signal in many layouts: each must come back with its rate, its unit and every sample."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamecg.errors import InputError
from streamecg.sources.files import open_recording
from tests.support.recordings import microvolts, read, write_text

FS = 250
UV = microvolts(FS, 6)
START = datetime(2025, 6, 17, 7, 30, 5, tzinfo=UTC)
UNIX = START.timestamp()


def rows(pattern, scale=1.0):
    return [pattern.format(i=i, t=i / FS, ms=i * 4, v=v * scale) for i, v in enumerate(UV)]


def commas(lines):
    return [line.replace(".", ",") for line in lines]


PLAIN = rows("{t:.3f},{v:.1f}")
ALONE = rows("{v:.1f}")
LAYOUTS = {
    "plain": ["time,ecg (uV)", *PLAIN],
    "semicolons": ["Zeit [s];EKG [µV]", *commas(rows("{t:.3f};{v:.1f}"))],
    "quoted decimal commas": ['"t","ECG µV"', *commas(rows('"{t:.3f}","{v:.1f}"'))],
    "aligned": ["Time (s)    ECG (uV)", *rows("{t:9.3f} {v:10.1f}")],
    "spaces and decimal commas": ["t ecg_uv", *commas(rows("{t:.3f} {v:.1f}"))],
    "titles": ["Resting ECG,", ",", "", "ms,ECG in microvolts", *rows("{ms},{v:.1f}")],
    "units row": ["Elapsed\tLead II", "s\tuV", *rows("{t:.3f}\t{v:.1f}\t")],
    "group row": ["Details,Values", "time,ecg[uV]", *PLAIN],
    "comment header": ["# made by numpy", "# t ecg_uV", *rows("{t:.18e} {v:.18e}")],
    "pandas index": [",time_s,ecg_uv", *rows("{i},{t:.3f},{v:.1f}")],
    "r row names": ['"time" "ecg_uv"', *[f'"{i + 1}" {i / FS} {v}' for i, v in enumerate(UV)]],
    "signal first": ["ECG (uV),Remarks,Timestamp", *rows("{v:.1f},fine,{ms}")],
    "among others": ["t,hr,ecg_uV,ecg quality,acc x", *rows("{t:.3f},70,{v:.1f},1,{v:.0f}")],
    "unknown language": ["Aika (s),Jännite (µV)", *PLAIN],
    "rate in header": ["Sampling frequency: 250 Hz", "Filter: 0.5-150 Hz", "Unit: uV", *ALONE],
    "rate in kilohertz": ["Sample rate (kHz) = 0.25", "ECG (uV)", *ALONE],
    "interval in header": ["Interval=\t0.004 s", "UnitName=\tµV", *ALONE],
    "interval among units": ["'sample interval','II'", "'0.004 sec','uV'", *rows("{i},{v}")],
    "signal named like a time": ["t,ECG time series (uV)", *PLAIN],
    "rate in a column": ["value,unit,sample_rate", *rows("{v:.1f},uV,250")],
    "french watch": ["Fréquence,250 hertz", "", "Unité,µV", "", *commas(rows("{v:.3f}"))],
    "quoted watch": ['Frecuencia,"250,000 hercios"', "Unidad,µV", *commas(rows('"{v:.1f}"'))],
    "one decimal digit": ["fs=250", "ECG (uV)", *commas(ALONE)],
    "typographic minus": ["time,ecg (uV)", *[line.replace("-", "\u2212") for line in PLAIN]],
    "blank lines": ["time,ecg (uV)", *[part for line in PLAIN for part in (line, "")]],
    "total row": ["time,ecg (uV)", *PLAIN, "Total,123456.7"],
    "repeated header": ["time,ecg (uV)", *PLAIN[:700], "time,ecg (uV)", *PLAIN[700:]],
    "note with a break": ["t,ecg_uv,note", *PLAIN[:9], PLAIN[9] + ',"took\n2 pills"', *PLAIN[10:]],
    "one row": ["rate: 250", "unit: uV", ",".join(ALONE)],
    "packets": [
        "timestamp;ECG (uV)",
        *[f"{at * 4};[{', '.join(ALONE[at : at + 20])}]" for at in range(0, len(UV), 20)],
    ],
}


def assert_is_the_signal(found):
    assert (found.format.fs, found.format.unit, found.gaps) == (FS, "uV", [])
    np.testing.assert_allclose(found.first, UV, atol=0.06)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(tmp_path, name):
    assert_is_the_signal(read(write_text(tmp_path, LAYOUTS[name])))


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        *[("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-le", "\n"), ("utf-16-be", "\n")],
        *[("utf-32", "\n"), ("cp1252", "\r\r\n"), ("mac-roman", "\r"), ("cp850", "\r\n")],
    ],
)
def test_encoding(tmp_path, encoding, newline):
    assert_is_the_signal(read(write_text(tmp_path, LAYOUTS["semicolons"], encoding, newline)))


@pytest.mark.parametrize("unit", ["ÂµV", "?V", "\ufffdV", "μV", "ï¿½V"])
def test_a_garbled_micro_sign_is_never_read_as_volts(tmp_path, unit):
    assert_is_the_signal(read(write_text(tmp_path, [f"time,ECG ({unit})", *PLAIN])))


@pytest.mark.parametrize(("thousands", "point"), [(",", "."), (".", ","), ("\u00a0", ",")])
@pytest.mark.parametrize("digits", [0, 1])
def test_thousands_marks(tmp_path, thousands, point, digits):
    marks = str.maketrans(",.", thousands + point)
    lines = [f"{i * 4};{v * 2:,.{digits}f}".translate(marks) for i, v in enumerate(UV)]
    found = read(write_text(tmp_path, ["ms;ecg (uV)", *lines]))
    assert UV.max() * 2 > 1000
    assert found.format.fs == FS
    np.testing.assert_allclose(found.first, UV * 2, atol=0.51)


def test_three_decimals_are_not_thousands(tmp_path):
    lines = [f"{i * 4};{5 + v / 1000:.3f}" for i, v in enumerate(UV)]
    found = read(write_text(tmp_path, ["ms;ecg (mV)", *commas(lines)]))
    np.testing.assert_allclose(found.first, 5 + UV / 1000, atol=6e-4)


def test_without_a_header_the_climbing_column_is_time(tmp_path):
    found = read(write_text(tmp_path, PLAIN))
    assert (found.format.fs, found.format.unit, found.format.leads) == (FS, "counts", ("ECG",))
    assert "uncalibrated" in found.recording.description


def test_every_lead_is_kept_and_the_best_comes_first(tmp_path):
    lines = [f"{i / FS},{v / 4},{-v},{v},{v / 2}" for i, v in enumerate(UV)]
    path = write_text(tmp_path, ["time,V1,aVR,II,I", *lines])
    found = read(path)
    assert found.format.leads == ("II", "I", "V1", "aVR")
    np.testing.assert_allclose(found.signal, np.outer(UV, [1, 0.5, 0.25, -1]))
    assert read(path, lead="avr,2").format.leads == ("aVR", "V1")
    with pytest.raises(InputError, match=r"--lead V6 is not in it.*4 \(II\)"):
        read(path, lead="V6")


def test_an_unnamed_ecg_is_told_from_noise_but_not_from_another_ecg(tmp_path):
    noise = np.random.default_rng(0).normal(0, 200, len(UV))
    lines = [f"{i / FS},{a:.1f},{b}" for i, (a, b) in enumerate(zip(noise, UV, strict=True))]
    np.testing.assert_allclose(read(write_text(tmp_path, ["t,a,b", *lines])).first, UV)
    path = write_text(tmp_path, ["t,a,b", *[f"{i / FS},{v},{-v}" for i, v in enumerate(UV)]])
    with pytest.raises(InputError, match="--lead"):
        read(path)
    np.testing.assert_allclose(read(path, lead="b").first, -UV)


def test_lead_off_marks_and_a_cut_first_line(tmp_path):
    counts = [f"{512 + v / 5:.0f}" for v in UV]
    found = read(write_text(tmp_path, ["7", *counts[1:500], *["!"] * 100, *counts[600:]]), fs=FS)
    assert found.format.reports_lead_off
    assert np.flatnonzero(np.isnan(found.first)).tolist() == [0, *range(500, 600)]


def test_a_log_that_starts_with_its_lead_off_keeps_its_time(tmp_path):
    found = read(write_text(tmp_path, ["!"] * 3000 + ALONE), fs=FS)
    np.testing.assert_allclose(found.first[3000:], UV)


def test_a_bad_cell_is_no_signal_and_is_reported(tmp_path):
    lines = ["time,ecg (uV)", *PLAIN]
    lines[100] = "0.396,#VALUE!"
    found = read(write_text(tmp_path, lines))
    assert np.flatnonzero(np.isnan(found.first)).tolist() == [99]
    assert found.warnings == ["Line 101: a cell that is not a number counts as no signal."]


def test_a_unit_that_no_heart_fits_is_not_believed(tmp_path):
    path = write_text(tmp_path, ["time,ecg (mV)", *PLAIN])
    found = read(path)
    assert found.format.unit == "counts"
    assert "--unit" in found.warnings[0]
    assert read(path, unit="µV").format.unit == "uV"


def test_a_flag_that_contradicts_the_file_wins_with_a_warning(tmp_path):
    found = read(write_text(tmp_path, LAYOUTS["plain"]), fs=500)
    assert found.format.fs == 500
    assert "rate is 250 Hz" in found.warnings[0]


@pytest.mark.parametrize(
    ("lines", "cure"),
    [
        (ALONE, "--fs"),
        (["time,ecg", *rows("{i},{v}")], "--fs"),
        (["time,ecg", *rows("5.99616E+17,{v}")], "--fs"),
        (["Notch: 150 Hz", *ALONE], "--fs"),
        (["Sample rate: 500 Hz", "time,ecg", *PLAIN], "says 500 Hz.*250 Hz.*--fs"),
        (["time (s),ecg", *rows("{ms},{v}")], "0.25 Hz.*--fs"),
        (["time,ecg", *reversed(PLAIN)], "oldest sample first"),
        (["time,ecg", *commas(PLAIN)], "semicolons"),
        (["time,hr", *PLAIN], "--lead"),
        (["time,ecg", *PLAIN[:400], *rows("{t:.3f},{i}. Mai")[400:600], *PLAIN[600:]], "line 402"),
        (["time,ecg"], "no rows of samples"),
        (['{"ecg": [1, 2, 3]}'], "JSON"),
        (["PK\x03\x04"], "CSV"),
    ],
)
def test_what_cannot_be_settled_names_its_cure(tmp_path, lines, cure):
    with pytest.raises(InputError, match=cure):
        read(write_text(tmp_path, lines))


@pytest.mark.parametrize(
    "header",
    [
        ["Name,Ada Quimby", "Date of Birth,1981-02-23 10:00:00 +0100"],
        ["Ada Quimby,23.02.1981"],
        ["ECG Ada Quimby,ECG 1981-02-23"],
        ["Syntymäaika,1981-02-23 00:00:00 +0000", "Ada,Quimby"],
        ["Lead,Ada Quimby"],
    ],
)
@pytest.mark.parametrize("options", [{}, {"fs": FS}, {"fs": FS, "lead": "1"}, {"lead": "x"}])
def test_names_and_birth_dates_never_leave_the_header(tmp_path, header, options):
    lines = rows("{v},{v}")
    path = write_text(tmp_path, [*header, *lines[:800], *header, *lines[800:]])
    try:
        found = read(path, **options)
        said = f"{found.recording.description} {found.format} {found.warnings}"
        assert found.recording.start_time is None
    except InputError as error:
        said = str(error).replace(str(path), "")
    assert not any(secret in said.casefold() for secret in ("ada", "quimby", "1981", "23"))


@pytest.mark.parametrize(
    "lines",
    [
        ["Born,1981-02-23", "Recorded Date,2025-06-17 09:30:05 +0200", "fs,250", *ALONE],
        ["Päivä,2025-06-17 09:30:05 +0200", "fs,250", *ALONE],
        ["Date: 17/06/2025", "Time: 7:30:05 AM UTC", "fs,250", *ALONE],
        ["timestamp,ecg", *[f"{UNIX + i / FS:.3f},{v}" for i, v in enumerate(UV)]],
        ["timestamp,ecg", *[f"{int(UNIX) * 10**6 + i * 4000},{v}" for i, v in enumerate(UV)]],
        ["when,ecg", *[f"17.06.2025 07:30:{5 + i / FS:06.3f}Z,{v}" for i, v in enumerate(UV)]],
    ],
)
def test_start_time(tmp_path, lines):
    found = read(write_text(tmp_path, lines))
    assert (found.recording.start_time, found.format.fs) == (START, FS)


def test_a_date_that_reads_both_ways_is_not_guessed(tmp_path):
    lines = ["Start,05/06/2025 07:30:05", "fs,250", *ALONE]
    assert read(write_text(tmp_path, lines)).recording.start_time is None


@settings(max_examples=80, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(sorted(LAYOUTS)),
    st.lists(st.tuples(st.integers(0, 900), st.text('0123456789.,;:"-e!#[]\t\n x', max_size=6))),
    st.integers(0, 900),
)
def test_damage_gives_a_result_or_a_message(tmp_path, name, edits, length):
    text = "\n".join(LAYOUTS[name])[:length]
    for at, insert in edits:
        text = text[:at] + insert + text[at + 1 :]
    try:
        recording = open_recording(write_text(tmp_path, [text]))
        blocks = list(recording.blocks())
    except InputError as error:
        assert "ecg.csv" in str(error)
    else:
        assert blocks and 100 <= recording.format.fs <= 2000
