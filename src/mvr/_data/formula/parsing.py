"""A formula's terms and the columns that they use, as formulaic's parser and Python's see them."""

from __future__ import annotations

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection
from functools import cache
from typing import Any, NamedTuple

from mvr._common.errors import ModelWarning, warn
from mvr._common.extras import require
from mvr._data.formula.limits import operations

_QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")
_MODULES = ("np", "contr")
# formulaic takes a column named 1 for its constant, so that column is this piece of code instead.
COLUMN_ONE = "`1`"
COLUMN = "__column__"  # the function that an expression calls for a column's values


def import_formulaic() -> Any:
    return _checked(require("formulaic", "formula", "mvr.fit_formula"))


@cache
def _checked(formulaic: Any) -> Any:
    """Mvr reads a few attributes that formulaic does not promise to keep.

    Without the first, new rows would be centred on their own mean, and no error would say so.
    """
    try:
        values = formulaic.FactorValues([0.0])
        _ = (
            formulaic.transforms.center.__is_stateful_transform__,
            values.__wrapped__,
            values.__formulaic_metadata__,
            formulaic.parser.DefaultFormulaParser().get_terms_from_ast,
            formulaic.utils.cast.as_columns,
        )
    except AttributeError as error:
        raise ImportError(
            f"mvr cannot use formulaic {formulaic.__version__} ({error}). Install one that it was "
            'tested with: pip install "formulaic==1.2.*"'
        ) from error
    return formulaic


class Parts(NamedTuple):
    """Each is a list of formulaic's terms."""

    outcome: Any
    mean: Any
    scale: Any  # None for the mean's


def _quote_by_function(code: str) -> str:
    return _QUOTED.sub(lambda found: found[1] or f"Q({found[2]!r})", code)


def _dotted_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        root = _dotted_name(node.value)
        return root and f"{root}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


class _FindColumns(ast.NodeTransformer):
    """Turn each mention of a column into a call of COLUMN."""

    def __init__(self, available: Collection[str]) -> None:
        self.available, self.used, self.unknown = available, dict[str, None](), list[str]()
        self.bound: set[str] = set()

    def _column(self, name: str) -> ast.AST:
        if name in self.available:
            self.used[name] = None
        else:
            self.unknown.append(name)
        return ast.Call(ast.Name(COLUMN, ast.Load()), [ast.Constant(name)], [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Name) and function.id == "Q" and len(node.args) == 1:
            return self._column(str(getattr(node.args[0], "value", "")))
        # A name that is called is a function or a method, even if a column has it too.
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = function
        if isinstance(function, ast.Attribute):
            if not (isinstance(function.value, ast.Name) and function.value.id in _MODULES):
                function.value = self.visit(function.value)
        elif not isinstance(function, ast.Name):
            node.func = self.visit(function)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted_name(node)
        root = name and name.partition(".")[0]
        if name is not None and name in self.available:
            return self._column(name)
        if root in _MODULES:
            return node
        if name is not None and root not in self.bound and not self._starts_with_column(name):
            return self._column(name)
        return self.generic_visit(node)

    def _starts_with_column(self, name: str) -> bool:
        return any(name[: dot.start()] in self.available for dot in re.finditer(r"\.", name))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        known = node.id in import_formulaic().transforms.TRANSFORMS or hasattr(builtins, node.id)
        if node.id in self.bound or (known and node.id not in self.available):
            return node
        return self._column(node.id)


class Expression(NamedTuple):
    """A factor as Python code, in which COLUMN gives the columns."""

    tree: ast.Expression
    columns: tuple[str, ...]
    unknown: tuple[str, ...]  # names that are neither columns nor functions

    @property
    def functions(self) -> set[str]:
        calls = [node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return {getattr(f, "id", getattr(f, "attr", "")) for f in calls} - {COLUMN}

    @property
    def takes_a_lag(self) -> bool:
        return not self.functions.isdisjoint(("lag", "shift", "diff", "pct_change"))

    @property
    def grouped_by(self) -> list[str]:
        """The columns that are arguments of a groupby."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        grouping = [call for call in calls if getattr(call.func, "attr", "") == "groupby"]
        code = " ".join(ast.unparse(key) for call in grouping for key in call.args + call.keywords)
        return [column for column in self.columns if f"{COLUMN}({column!r})" in code]

    @property
    def declared_category(self) -> str | None:
        """The column, if this is C of one."""
        code = ast.unparse(self.tree)
        return next((c for c in self.columns if code.startswith(f"C({COLUMN}({c!r})")), None)


def read_expression(text: str, is_code: bool, available: Collection[str]) -> Expression:
    tree = ast.parse(_quote_by_function(text) if is_code else f"Q({text!r})", mode="eval")
    finder = _FindColumns(available)
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            finder.bound.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            finder.bound.add(node.id)
    tree = ast.fix_missing_locations(finder.visit(tree))
    return Expression(tree, tuple(finder.used), tuple(finder.unknown))


def factors_of(terms: Any) -> dict[str, bool]:
    """Each factor's text, and whether it is Python code rather than a column's name."""
    factors = [factor for term in terms for factor in term.factors]
    kinds = {factor.expr: factor.eval_method.value for factor in factors}
    return {text: kind == "python" for text, kind in kinds.items() if kind != "literal"}


def with_constant(terms: list[Any]) -> list[Any]:
    constant = import_formulaic().Formula("1")[0]
    return terms if constant in terms else [constant, *terms]


def _protect_quotes(formula: str) -> str:
    """Write Q(...) for the names in backticks that formulaic would misread.

    Inside code it garbles a name that is a keyword, part of another word, or not in Python's
    Unicode form. Outside, it takes a quoted dot for all the columns.
    """
    formula = _QUOTED.sub(lambda found: "Q('.')" if found[2] == "." else found[0], formula)
    for token in import_formulaic().parser.algos.tokenize(formula):
        code = token.token
        names = [found[2] for found in _QUOTED.finditer(code) if found[2]]
        if token.kind.value == "python" and any(
            keyword.iskeyword(name)
            or code.count(name) > names.count(name)
            or not unicodedata.is_normalized("NFKC", name)
            for name in names
        ):
            formula = formula.replace(code, _quote_by_function(code))
    return formula


def _with_columns_named(tree: Any, others: list[str]) -> Any:
    """The syntax tree, with `others` for a dot, and COLUMN_ONE for a column that is named 1."""
    types = import_formulaic().parser.types

    def named(node: Any) -> Any:
        if isinstance(node, types.Token):
            is_one = node.token == "1" and node.kind is types.Token.Kind.NAME
            return types.Token(COLUMN_ONE, kind="python") if is_one else node
        if node.operator.symbol != ".":
            return node
        tokens = [named(types.Token(name, kind="name")) for name in others]
        terms = types.OrderedSet(types.Term([token.to_factor()]) for token in tokens)
        return types.ASTNode(types.Operator(".", arity=0, precedence=0, to_terms=lambda: terms), [])

    stack = [tree := named(tree)]
    while stack:  # a long sum is too deep for recursion
        if isinstance(node := stack.pop(), types.ASTNode):
            node.args = list(map(named, node.args))
            stack += node.args
    return tree


def _warn_of_arithmetic(tree: Any, context: Any, is_number: Callable[[str], bool]) -> None:
    for symbol, left, right in operations(tree, context):
        a, b = (str(side[0]) if len(side) == 1 else None for side in (left, right))
        if symbol == "-" and b not in (None, "1") and right[0] not in left:
            effect, a = f"removes the term {b}, which is not there", str(left[-1]) if left else "1"
        elif symbol in ("**", "^") and a is not None:
            effect, symbol = f"is just {a}", "**"
        elif symbol in "*:" and a is not None and a == b:
            effect = f"is just {a}"
        elif symbol == "/" and a and b and is_number(a) and is_number(b):
            effect = f"is {a} + {a}:{b}"
        else:
            continue
        warn(
            f"in a formula, {a} {symbol} {b} {effect}; for arithmetic write I({a} {symbol} {b})",
            ModelWarning,
        )


def parse(
    formula: str, available: list[str], is_number: Callable[[str], bool], apart: Collection[str]
) -> Parts:
    """`is_number` tells a column that could be meant to be divided. A dot leaves out `apart`."""
    formulaic = import_formulaic()
    parser, context = formulaic.parser.DefaultFormulaParser(), dict[str, Any]()
    try:
        text = _protect_quotes(formula)
        tree = parser.get_ast(text, context=context)
        if getattr(getattr(tree, "operator", None), "symbol", "") != "~" or len(tree.args) != 2:
            raise ValueError(f"formula is {formula!r}; it must be 'y ~ mean' or 'y ~ mean | scale'")
        # "." stands for every column that the outcome does not use.
        left = _with_columns_named(tree.args[0], [])
        outcome = factors_of(t for t in left.to_terms() if hasattr(t, "factors"))
        expressions = [read_expression(f, code, available) for f, code in outcome.items()]
        used = set(apart).union(*(expression.columns for expression in expressions))
        tree = _with_columns_named(tree, [name for name in available if name not in used])
        _warn_of_arithmetic(tree, context, is_number)  # which also checks the size
        terms = parser.get_terms_from_ast(tree, context=context)
    except SyntaxError as error:
        raise ValueError(
            f"formula is not valid: {error.msg} in {(error.text or '').strip()!r}; put a name that "
            "is a Python keyword, or has spaces or signs, in backticks, as in np.log(`my x`)"
        ) from None
    except formulaic.errors.FormulaicError as error:
        text = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # a terminal's colours
        if "(1|" in formula.replace(" ", ""):
            text += "\nThere are no random effects; for fixed ones write fe(g)"
        raise ValueError(f"formula is not valid: {text}") from None
    parts = [terms.lhs, *(terms.rhs if isinstance(terms.rhs, tuple) else [terms.rhs])]
    if len(parts) > 3 or isinstance(terms.lhs, tuple):
        raise ValueError(f"formula is {formula!r}; it must be 'y ~ mean' or 'y ~ mean | scale'")
    y, x, *z = (sorted(part, key=lambda term: term.degree) for part in parts)
    return Parts(y, x, z[0] if z else None)
