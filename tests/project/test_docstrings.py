"""What help(), inspect and typing say of the public names, and the examples in their docstrings."""

import doctest
import inspect
import io
import pickle
import re
import typing

import pytest
from samples import engel

import mvr
from mvr import _pickled
from mvr.sklearn import MVRegressor

FUNCTIONS = [mvr.fit, mvr.fit_formula, mvr.fit_many, mvr.criterion]
OPTIONS = [mvr.Power, mvr.Scale, mvr.Jackknife, mvr.Cluster, mvr.HAC, mvr.Bootstrap, MVRegressor]
RETURNED = [
    getattr(_pickled, n) for n in ["Comparison", "Criterion", "Summary", "WaldTest", "WildTest"]
]
EXPORTED = [getattr(module, name) for module in (mvr, mvr.plot) for name in module.__all__]
CLASSES = [*filter(inspect.isclass, EXPORTED), MVRegressor, *RETURNED]
MEMBERS = [
    getattr(member, "fget", member)
    for owner in (mvr.Fit, mvr.Fits, _pickled.Summary, MVRegressor)
    for name, member in inspect.getmembers(owner)
    if name[0] != "_" and getattr(getattr(member, "fget", member), "__module__", "")[:3] == "mvr"
]
PROPERTIES = {
    member.fget
    for owner in (mvr.Fit, mvr.Fits)
    for _, member in inspect.getmembers(owner, lambda member: isinstance(member, property))
}
CALLABLES = [*filter(inspect.isfunction, EXPORTED), *(m for m in MEMBERS if m not in PROPERTIES)]


def each(objects):
    return pytest.mark.parametrize("public", objects, ids=lambda public: public.__qualname__)


def section(public, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(public), re.M | re.S)
    return found[1] if found else ""


@each(CALLABLES + OPTIONS)
def test_the_docstring_has_every_argument_in_order_and_the_result(public):
    entries = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", section(public, "Parameters"), re.M)
    arguments = [name for name in inspect.signature(public).parameters if name != "self"]
    assert [name for entry in entries for name in entry.split(", ")] == arguments
    assert public in OPTIONS or section(public, "Returns")


@each(FUNCTIONS + OPTIONS)
def test_the_example_runs_alone(public):
    name = public.__qualname__
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert failed == 0 < attempted


@each(CLASSES + MEMBERS + list(filter(inspect.isfunction, EXPORTED)))
def test_a_docstring_the_source_and_the_annotations_are_found(public):
    assert public.__doc__.strip().splitlines()[0] in inspect.getsource(public)
    assert set(getattr(public, "__annotations__", ())) <= set(typing.get_type_hints(public))


@pytest.mark.parametrize("protocol", range(2, pickle.HIGHEST_PROTOCOL + 1))
def test_pickles_keep_their_names(protocol):
    fit, seen = mvr.fit_formula("foodexp ~ income", engel()), set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            seen.add(f"{module}.{name}")
            return super().find_class(module, name)

    objects = fit, fit.summary(), fit.comparison, mvr.Power(2), mvr.HAC(3)
    again = Watching(io.BytesIO(pickle.dumps(objects, protocol))).load()
    assert list(map(type, again)) == list(map(type, objects))
    assert {name[4:] for name in seen if name.startswith("mvr")} == {
        "_pickled.call",
        "_pickled.new",
    }


@each(CLASSES)
def test_a_module_is_named_by_plain_text(public):
    """pytest-xdist sends a warning's between processes, and takes no subclass of str."""
    assert type(public.__module__) is str
