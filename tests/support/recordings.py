"""A known ECG, and ways to write it to a file and read it back."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from streamecg.sources.files import Recording, open_recording
from streamecg.synthetic import Patient


@cache
def microvolts(fs, seconds=12, seed=0):
    return np.round(Patient(fs, seed=seed).read(round(fs * seconds)) * 1000, 1)


@dataclass
class Read:
    recording: Recording
    signal: np.ndarray  # (n, leads), with NaN in the gaps
    gaps: list  # of (first sample, count)
    warnings: list

    @property
    def format(self):
        return self.recording.format

    @property
    def first(self):
        return self.signal[:, 0]


def read(path, **options):
    recording = open_recording(path, **options)
    parts, gaps, warnings, position = [], [], [], 0
    for block in recording.blocks(warnings.append):
        if isinstance(block, int):
            gaps.append((position, block))
            block = np.full((block, len(recording.format.leads)), np.nan)
        parts.append(block)
        position += len(block)
    return Read(recording, np.concatenate(parts), gaps, warnings)


def write_text(folder, lines, encoding="utf-8", newline="\n"):
    path = folder / "ecg.csv"
    path.write_bytes((newline.join(lines) + newline).encode(encoding))
    return path
