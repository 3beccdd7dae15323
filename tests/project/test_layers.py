"""The engine's folders are layers. import-linter checks the Python ones, but cannot read Cython."""

import re
from graphlib import TopologicalSorter

from samples import ROOT

ENGINE = ROOT / "src/mvr/_engine"
LAYERS = [
    "platform",
    "base",
    "blocks",
    "kernels",
    "sources",
    "design",
    "solve",
    "accelerators",
    "covariance",
    "predictive",
    "driver",
]
CIMPORTS = {
    (path.parent.name, path.stem): re.findall(
        r"^from mvr\._engine\.(\w+)\.(\w+) cimport", path.read_text(), re.MULTILINE
    )
    for path in ENGINE.glob("*/*.p[xy][dx]")
}


def test_a_folder_cimports_only_from_those_below_it():
    assert {folder for folder, _ in CIMPORTS} == set(LAYERS)
    upwards = [
        (file, used)
        for file, cimports in CIMPORTS.items()
        for used in cimports
        if LAYERS.index(used[0]) > LAYERS.index(file[0])
    ]
    assert upwards == []


def test_there_is_no_circle():
    assert set(TopologicalSorter(CIMPORTS).static_order()) == set(CIMPORTS)


def test_only_the_backends_run_the_engine():
    calls = re.compile(r"_core\.(fit|fit_many|scores|criterion|demean|sweep)\(")
    callers = [
        path for path in ENGINE.parent.rglob("*.py") if calls.search(path.read_text("utf-8"))
    ]
    assert {path.parent.name for path in callers} == {"_backends"}


def test_the_map_has_every_folder():
    text = (ROOT / "docs/contributing.md").read_text("utf-8")
    folders = [*(ROOT / "src/mvr").glob("_[a-z]*/"), *ENGINE.glob("[a-z]*/")]
    assert set(re.findall(r"^  +(\w+)/\s", text, re.M)) == {folder.name for folder in folders}
