"""What each part of the delineator adds: its scores with the other parts switched off.

python -m benchmarks.merit_terms --folds 4 --model WORK/without-4.npz

The `rmse` of the first two rows on ludb-ii repeats Table 4.5 of Guilak's dissertation.
"""

import argparse
import functools

import numpy as np

from benchmarks import data
from benchmarks.accuracy import tools
from benchmarks.accuracy.scoring import line, score
from streamecg.model import Model, load_model

ONE_LEAD = ("ludb-ii", "wearable", "qtdb", "tracking", "agreement")
ALL_LEADS = ("qtdb-leads", "rdb-leads")
SHOWN = ("f1", "sd", "rmse", "pr.error", "qt.error", "pr.correlation", "qt.correlation")
# The weights of the spline, the population priors and the evidence for P, the QRS and T, rounded
# from those of the model that was shipped in format 1.
FORMAT_1 = np.repeat([(0.012, 0.031, 1.3), (0.002, 0.145, 0.95), (0.003, 0.049, 1.2)], [3, 6, 3], 0)
# Each row: the weights, or None for the model's own; the analyzer's options; the measures.
ROWS = {
    "linear spline alone": ((1, 0, 0), {"adapt": False}, ONE_LEAD),
    "linear spline and population priors": ((1, 1, 0), {"adapt": False}, ONE_LEAD),
    "network alone": (None, {"adapt": False}, ONE_LEAD),
    "network, linear spline and population priors": (FORMAT_1, {"adapt": False}, ONE_LEAD),
    "network, template and CCM": (None, {}, ONE_LEAD),
    "one lead of several": (None, {"fuse_leads": False}, ALL_LEADS),
    "all leads together": (None, {}, ALL_LEADS),
}


def weighted(path, weights, options):
    @functools.cache
    def model_for(fold):
        arrays = dict(load_model(tools.model_path(path, fold)).arrays)
        if weights is not None:
            arrays["merit.weights"] = np.zeros_like(arrays["merit.weights"])
            arrays["merit.weights"][:, :3] = weights
        return Model(arrays)

    return lambda signal, fs, fold: tools.analysed(signal, fs, model=model_for(fold), **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    data.add_split_arguments(parser)
    arguments = parser.parse_args()
    for row, (weights, options, measures) in ROWS.items():
        tool = weighted(arguments.model, weights, options)
        for name, figures in score(data.corpus(), measures, arguments.folds, tool):
            print(f"{row}, {name}: {line(figures, SHOWN)}", flush=True)


if __name__ == "__main__":
    main()
