"""The code in the README and the docs prints what they show, and the API page is current."""

import re
import runpy
import shutil
import subprocess
import sys
from importlib.metadata import version

import pytest
from samples import ROOT, in_full_run

import mvr

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES += [ROOT / "bench/README.md", ROOT / "replication/README.md"]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def run(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


def as_case(page):
    code = "".join(blocks(page, "python"))
    return in_full_run(page) if re.search("dask|polars|maketables|numba", code) else page


@pytest.mark.parametrize(
    "page", [as_case(page) for page in PAGES if blocks(page, "python")], ids=name_of
)
def test_python_blocks_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    printed = run("-c", "\n".join(blocks(page, "python")), cwd=tmp_path)
    for shown in blocks(page, "output"):
        assert shown in printed


def test_quickstart_runs_from_any_folder(tmp_path):
    assert "MVR  0.5456  (standard error 0.0253)" in run(
        ROOT / "examples/quickstart.py", cwd=tmp_path
    )


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_api_page_follows_the_docstrings():
    """If not, run tools/api_page.py."""
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert text == runpy.run_path(str(ROOT / "tools/api_page.py"))["page"]()
    public = {name for owner in (mvr, mvr.Fit, mvr.Fits) for name in dir(owner) if name[0] != "_"}
    assert [name for name in public if not re.search(rf"[`.]{name}\b", text)] == []


def test_version_matches_the_distribution():
    assert mvr.__version__ == version("mean-variance-regression")
