"""Scores the Gaussian and Kalman delineators, which were tuned on folds 0 and 1.

python -m benchmarks.delineators --folds 4 --model WORK/without-4.npz [--methods gaussian]
"""

import argparse
import functools
import time

from benchmarks import data
from benchmarks.accuracy import tools
from benchmarks.accuracy.scoring import MEASURES, line, score
from streamecg import Analyzer, Beat
from streamecg.methods.gaussian import GaussianDelineator
from streamecg.methods.kalman import KalmanDelineator
from streamecg.synthetic import Patient

METHODS = {
    "gaussian": GaussianDelineator,
    "kalman": KalmanDelineator,
    "kalman-uncorrected": functools.partial(KalmanDelineator, correction=False),
    "paper": functools.partial(KalmanDelineator, clinical_offsets=False),
    "paper-uncorrected": functools.partial(
        KalmanDelineator, correction=False, clinical_offsets=False
    ),
}


def analysed(method, model, signal, fs, fold):
    path = tools.model_path(model, fold)
    return tools.analysed(signal, fs, model=path, delineator=METHODS[method]())


def speed(method: str, **patient) -> str:
    """Time the whole analyzer, in 100 ms chunks."""
    chunks = Patient(**patient).read(250 * 60).reshape(-1, 25)
    Analyzer(250, delineator=METHODS[method]()).push(chunks[:50].ravel())
    analyzer, started_s = Analyzer(250, delineator=METHODS[method]()), time.process_time()
    beats = [event for chunk in chunks for event in analyzer.push(chunk) if isinstance(event, Beat)]
    times = 60 / (time.process_time() - started_s)
    with_p = sum(beat.waves.p == "found" for beat in beats)
    return f"{times:.0f} times real time; a P wave in {with_p} of {len(beats)} beats"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    data.add_split_arguments(parser, folds=(2, 3, 4))
    parser.add_argument(
        "--measures", nargs="*", choices=MEASURES, default=["ludb-ii", "wearable", "qtdb"]
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    for method in options.methods:
        tool = functools.partial(analysed, method, options.model)
        for name, figures in score(data.corpus(), options.measures, options.folds, tool):
            print(f"{method}, {name}: {line(figures, ('f1', 'sd', 'qt_bias'))}", flush=True)
        if method in ("gaussian", "kalman"):
            for rate, rhythm in ((70, "sinus"), (180, "sinus"), (150, "atrial_fibrillation")):
                print(
                    f"{method}, {rhythm} at {rate}:",
                    speed(method, heart_rate_bpm=rate, rhythm=rhythm),
                )


if __name__ == "__main__":
    main()
