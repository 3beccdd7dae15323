"""The code in the README and the docs runs, and the API page lists every public name."""

import re
import shutil
import subprocess
import sys
from importlib.metadata import version

import pytest
from samples import ROOT

import mvr

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def run(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    printed = run("-c", "\n".join(blocks(page, "python")), cwd=tmp_path)
    for shown in blocks(page, "text") if page.name == "tutorial.md" else []:
        assert shown in printed


def test_quickstart_runs_from_any_folder(tmp_path):
    assert "MVR  0.5456  (standard error 0.0247)" in run(
        ROOT / "examples/quickstart.py", cwd=tmp_path
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    text = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "covariance.md")
    )
    public = {name for owner in (mvr, mvr.Fit, mvr.Fits) for name in dir(owner) if name[0] != "_"}
    assert [name for name in public if not re.search(rf"[`.]{name}\b", text)] == []


def test_version_matches_the_distribution():
    assert mvr.__version__ == version("mean-variance-regression")
