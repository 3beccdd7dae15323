"""Write the reference in docs/api.md from the docstrings. The text around it is kept."""

import inspect
import re
from pathlib import Path

import mvr
from mvr.sklearn import MVRegressor

PAGE = Path(__file__).resolve().parents[1] / "docs/api.md"
START, END = "<!-- tools/api_page.py writes from here -->\n", "<!-- to here -->\n"


def markdown(text):
    return re.sub(r" \[\d\]_", "", " ".join(text.split())).replace("``", "`")


def cell(text):
    return markdown(text).replace("|", r"\|")


def sections(public):
    """By title. The description has the title ""."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(public), flags=re.M)
    return {"": parts[0], **dict(zip(parts[1::2], parts[2::2], strict=True))}


def signature(name, public):
    found = inspect.signature(public)
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in found.parameters.values()
        if parameter.name not in ("self", "refused")
    ]
    return name + str(inspect.Signature(shown)).replace("'", '"')


def entries(title, text):
    """A table of a section's entries, but for those that only refer to another function's."""
    found = re.findall(r"^(\w[\w, ]*?)(?: :.*)?\n((?: {4}.*\n)+)", text + "\n", re.M)
    own = [(names, words) for names, words in found if not re.fullmatch(r"\s*As for \S+\s*", words)]
    rows = [f"| `{names}` | {cell(words)} |" for names, words in own]
    return "\n".join([f"| {title} | meaning |", "|---|---|", *rows]) if rows else ""


def paragraphs(text):
    """Any list keeps its items on lines of their own."""
    for paragraph in text.strip().split("\n\n"):
        yield "\n".join(map(markdown, re.split(r"\n(?=- )", paragraph)))


def in_full(name, public):
    parts = sections(public)
    yield f"### `{name}`"
    if "Parameters" in parts:
        yield f"`{signature(name, public)}`"
    yield from paragraphs(parts[""])
    yield entries("argument", parts.get("Parameters", ""))
    if public is MVRegressor:
        yield entries("attribute", parts["Attributes"])
    yield from paragraphs(parts.get("Notes", ""))


def in_brief(publics):
    rows = ["| name | meaning |", "|---|---|"]
    for name, public in publics.items():
        shown = signature(name, public) if inspect.isroutine(public) else name
        rows.append(f"| `{shown}` | {cell(inspect.getdoc(public).splitlines()[0])} |")
    return "\n".join(rows)


def members(owner):
    """The attributes, and then the methods."""
    found = {name: own for name, own in inspect.getmembers(owner) if name[0] != "_"}
    return dict(sorted(found.items(), key=lambda item: inspect.isroutine(item[1])))


def reference():
    groups = {
        "Fitting": ["fit", "fit_formula", "fit_many"],
        "Scales and covariances": ["Power", "Scale", "Jackknife", "Cluster", "HAC", "Bootstrap"],
    }
    for title, names in groups.items():
        yield f"## {title}"
        for name in names:
            yield from in_full(f"mvr.{name}", getattr(mvr, name))
    yield "## Results"
    yield from in_full("mvr.Fit", mvr.Fit)
    yield in_brief(members(mvr.Fit))
    yield from in_full("mvr.Fits", mvr.Fits)
    batch = members(mvr.Fits)
    shared = {name for name in members(mvr.Fit) if not inspect.isroutine(batch.get(name))}
    yield in_brief({name: own for name, own in batch.items() if name not in shared})
    yield "## scikit-learn"
    yield from in_full("mvr.sklearn.MVRegressor", MVRegressor)
    methods = "fit", "predict", "predict_interval", "predict_quantile"
    yield in_brief({name: getattr(MVRegressor, name) for name in methods})
    yield "## Plots, and the rest"
    listed = {"Fit", "Fits"}.union(*groups.values())
    plots = {f"mvr.plot.{name}": getattr(mvr.plot, name) for name in mvr.plot.__all__}
    yield in_brief(plots | {f"mvr.{n}": getattr(mvr, n) for n in mvr.__all__ if n not in listed})


def page():
    before, rest = PAGE.read_text("utf-8").split(START)
    written = "\n\n".join(filter(None, reference()))
    return f"{before}{START}\n{written}\n\n{END}{rest.split(END)[1]}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
