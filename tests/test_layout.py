"""Imports point one way, and the public names stay."""

import ast
from pathlib import Path

import pytest

import streamecg
import streamecg.synthetic

PACKAGE = Path(streamecg.__file__).parent
# Each may import only from those before it.
ORDER = (
    "arrays errors events names storage threads timeline compute synthetic delineation splines "
    "alarms analysis modelling training streams mqtt settings sources sinks report web pipeline "
    "cli __main__"
)
# Programs depend on these: add to them, and never take away.
RELEASED = {
    streamecg: "Alarm AlarmLimits Analyzer AnnotationSink Beat CsvSink Event Gap Hook InputError "
    "JsonlSink KnotEncoder MetricsSink Monitor MqttSettings MqttSink Opened Profile Qrs Samples "
    "Settings Sink Source Status StreamEcgError StreamFormat Vitals WebSink beat_columns "
    "decode_knots denoise fit_gaussians fit_likeness fit_spline open_recording open_source "
    "plot_beats",
    streamecg.synthetic: "Change Likeness Patient TrueBeat",
}


def test_imports_point_one_way():
    rank = {name: index for index, name in enumerate(ORDER.split())}
    backwards = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            imported = isinstance(node, ast.ImportFrom) and node.module.split(".")
            if imported and imported[0] == "streamecg" and rank[imported[1]] > rank[own]:
                backwards.append(f"{path.relative_to(PACKAGE)} imports {node.module}")
    assert not backwards


@pytest.mark.parametrize("module", RELEASED, ids=lambda module: module.__name__)
def test_the_public_names_are_the_released_ones(module):
    assert sorted(module.__all__) == RELEASED[module].split()
    assert all(getattr(module, name).__name__ == name for name in module.__all__)
