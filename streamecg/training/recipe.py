"""Rebuilding the whole model from the corpus, with a model for each fold to score it by.

The work folder holds checkpoints, so an interrupted run carries on where it stopped:

    pools/PART/*.npy       examples, shared by all folds
    parts/PART-FOLD.npz    one part, trained without that fold, or on "all"
    without-FOLD.npz       a whole model that has not seen that fold
"""

from __future__ import annotations

import importlib.util
import io
import multiprocessing
import os
import shutil
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamecg.errors import InputError
from streamecg.model import save_model
from streamecg.storage import write_atomically
from streamecg.training import atrial, candidates, rhythm, waves
from streamecg.training.corpus import FOLDS, Corpus
from streamecg.training.held_out import held_out_cases
from streamecg.training.merit import Arrays, fit_merit, starting_merit

_NETWORKS = {"waves": waves, "candidates": candidates, "rhythm": rhythm, "atrial": atrial}
_WORKERS = 2
# Otherwise glibc maps and unmaps each step's large tensors, which takes a third of the time.
_KEEP_FREED_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": "2000000000",
    "MALLOC_TRIM_THRESHOLD_": "4000000000",
}
Folds = tuple[int, ...]


def _name(folds: Folds) -> str:
    return "-".join(map(str, folds)) or "all"


@dataclass(frozen=True)
class Recipe:
    corpus: Corpus
    work: Path
    seed: int = 0
    # Folds to leave out together, for one scoring model in place of five. Only the first of them
    # calibrates that model, so the others stay wholly unseen.
    held_out: tuple[int, ...] = ()

    def run(self, report: Callable[[str], None]) -> Arrays:
        """Return the model trained on everything."""
        if importlib.util.find_spec("torch") is None:
            raise InputError("training the networks needs torch: install streamecg[train]")
        self._claim_work_folder()
        wanted = [
            (n, f) for n in _NETWORKS for f in self._left_out if not self._part(n, f).exists()
        ]
        for variable, value in _KEEP_FREED_MEMORY.items():
            os.environ.setdefault(variable, value)  # the workers read it as they start
        with ProcessPoolExecutor(_WORKERS, multiprocessing.get_context("spawn")) as workers:
            for stage in (
                [(self.make_pool, name) for name in dict(wanted)],
                [(self.fit_part, *job) for job in wanted],
                [(self.fit_merits,)],
            ):
                for job in as_completed([workers.submit(*step) for step in stage]):
                    report(job.result())
        shutil.rmtree(self.work / "pools", ignore_errors=True)
        for folds in self._left_out[:-1]:
            save_model(self._assemble(folds), self.work / f"without-{_name(folds)}.npz")
        return self._assemble(())

    @property
    def _left_out(self) -> list[Folds]:
        return [self.held_out, ()] if self.held_out else [*((f,) for f in range(FOLDS)), ()]

    def make_pool(self, name: str) -> str:
        pool = self.work / "pools" / name
        if not pool.exists():
            partial = pool.with_suffix(".partial")
            partial.mkdir(parents=True, exist_ok=True)
            for key, values in _NETWORKS[name].make_examples(self.corpus, self.seed).items():
                np.save(partial / f"{key}.npy", values)
            partial.rename(pool)
        return f"made examples for {name}"

    def fit_part(self, name: str, folds: Folds) -> str:
        files = sorted((self.work / "pools" / name).glob("*.npy"))
        examples = {file.stem: np.asarray(np.load(file, mmap_mode="r")) for file in files}
        for key in [key for key in examples if folds and key.endswith("fold")]:
            examples[key] = np.where(np.isin(examples[key], folds), folds[0], examples[key])
        self._save(name, folds, _NETWORKS[name].fit(examples, (*folds, None)[0], self.seed))
        return f"trained {self._part(name, folds).stem}"

    def fit_merits(self) -> str:
        """A network is too sure of its own training beats, so constants are fitted on others."""
        cases = {
            fold: held_out_cases(self.corpus, self._load("waves", folds), fold, self.seed)
            for folds in self._left_out
            for fold in folds
        }
        for folds in self._left_out:
            unseen = folds[1:] if self.held_out else folds
            others = [beats for fold, beats in cases.items() if fold not in unseen]
            self._save("merit", folds, fit_merit(np.concatenate(others), starting_merit()))
        return "fitted the delineator's constants"

    def _claim_work_folder(self) -> None:
        (self.work / "parts").mkdir(parents=True, exist_ok=True)
        label, mine = self.work / "run.txt", f"{self.corpus.root.resolve()} seed {self.seed}\n"
        if label.exists() and label.read_text() != mine:
            raise InputError(f"{self.work} holds another run's checkpoints; give another --work")
        label.write_text(mine)

    def _assemble(self, folds: Folds) -> Arrays:
        parts = (self._load(name, folds) for name in (*_NETWORKS, "merit"))
        return {key: values for part in parts for key, values in part.items()}

    def _part(self, name: str, folds: Folds) -> Path:
        return self.work / "parts" / f"{name}-{_name(folds)}.npz"

    def _load(self, name: str, folds: Folds) -> Arrays:
        with np.load(self._part(name, folds)) as part:
            return dict(part)

    def _save(self, name: str, folds: Folds, arrays: Arrays) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        write_atomically(self._part(name, folds), content.getvalue())
