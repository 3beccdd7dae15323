"""A formula's terms, as formulaic's parser sees them, unless they were meant as arithmetic."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Collection
from typing import Any, NamedTuple

from mvr._data.containers.table import Table
from mvr._data.formula.columns import to_pandas
from mvr._data.formula.expressions import (
    QUOTED,
    import_formulaic,
    quote_by_function,
    read_expression,
)
from mvr._data.formula.limits import operations

Terms = tuple[tuple[str, ...], ...]  # each one's factors, among which may be a number
CONSTANT = ("1",)
# formulaic takes a column named 1 for its constant, so that column is this piece of code instead.
COLUMN_ONE = "`1`"


class Parts(NamedTuple):
    outcome: Terms
    mean: Terms
    scale: Terms | None  # None for the mean's
    codes: dict[str, str | None]  # each factor's Python code, or None if it is a column's name


def terms_of(terms: Any) -> Terms:
    """From formulaic's."""
    return tuple(tuple(factor.expr for factor in term.factors) for term in terms)


def codes_of(terms: Any) -> dict[str, str | None]:
    kinds = {factor.expr: factor.eval_method.value for term in terms for factor in term.factors}
    return {t: t if kind == "python" else None for t, kind in kinds.items() if kind != "literal"}


def _protect_quotes(formula: str) -> str:
    """Write Q(...) for the names in backticks that formulaic would misread.

    Inside code it garbles a name that is a keyword, part of another word, or not in Python's
    Unicode form. Outside, it takes a quoted dot for all the columns.
    """
    formula = QUOTED.sub(lambda found: "Q('.')" if found[2] == "." else found[0], formula)
    for token in import_formulaic().parser.algos.tokenize(formula):
        code = token.token
        names = [found[2] for found in QUOTED.finditer(code) if found[2]]
        if token.kind.value == "python" and any(
            keyword.iskeyword(name)
            or code.count(name) > names.count(name)
            or not unicodedata.is_normalized("NFKC", name)
            for name in names
        ):
            formula = formula.replace(code, quote_by_function(code))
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


def _is_quantity(data: Table, label: str) -> bool:
    """Whether the frame has such a column, with numbers of more than two values."""
    column = to_pandas(data, (label,), "data")[label] if label in (data.names or ()) else None
    return column is not None and column.dtype.kind in "iuf" and column.nunique() > 2


def _check_operations(tree: Any, context: Any, data: Table, left_out: Collection[str]) -> None:
    """Refuse what can only have been meant as arithmetic. A dot has `left_out` some columns."""
    for symbol, left, right in operations(tree, context):
        a, b = (str(side[0]) if len(side) == 1 else None for side in (left, right))
        absent = [] if symbol != "-" else [term for term in right if term not in left]
        absent = [term for term in absent if terms_of([term])[0][0] not in ("1", *left_out)]
        if absent and len(absent) == len(right):
            a, b = str(left[-1]) if left else "1", b or f"({' + '.join(map(str, right))})"
            effect, other = f"removes the term {b}, which is not there", f"leave out - {b}"
        elif symbol in ("**", "^") and a is not None:
            effect, other, symbol = f"is just {a}", f"write {a}", "**"
        elif symbol in "*:" and a is not None and a == b:
            effect, other = f"is just {a}", f"write {a}"
        elif symbol == "/" and a and b and _is_quantity(data, a) and _is_quantity(data, b):
            effect, other = f"is {a} + {a}:{b}", "write that"
        else:
            continue
        raise ValueError(
            f"in a formula, {a} {symbol} {b} {effect}; for arithmetic write I({a} {symbol} {b}), "
            f"or else {other}"
        )


def _columns_beside_a_dot(text: str, outcome: Any, available: list[str]) -> set[str]:
    """Those of the outcome and of the absorbed effects."""
    tokens = import_formulaic().parser.algos.tokenize(text)
    codes = codes_of(term for term in outcome.to_terms() if hasattr(term, "factors"))
    codes |= {t.token: t.token for t in tokens if t.kind.value == "python" and t.token[:3] == "fe("}
    return {c for t, code in codes.items() for c in read_expression(code, t, available).columns}


def parse(formula: str, data: Table, apart: Collection[str]) -> Parts:
    """A dot stands for the frame's columns, less those `apart` and those that have another role."""
    formulaic, names = import_formulaic(), data.names or []
    parser, context = formulaic.parser.DefaultFormulaParser(), dict[str, Any]()
    try:
        text = _protect_quotes(formula)
        tree = parser.get_ast(text, context=context)
        if getattr(getattr(tree, "operator", None), "symbol", "") != "~" or len(tree.args) != 2:
            raise ValueError(f"formula is {formula!r}; it must be 'y ~ mean' or 'y ~ mean | scale'")
        left_out = set[str]()
        if re.search(r"(?<![\w)`])\.(?!\w)", text):
            outcome = _with_columns_named(tree.args[0], [])
            left_out = {*apart, *_columns_beside_a_dot(text, outcome, names)}
        tree = _with_columns_named(tree, [name for name in names if name not in left_out])
        _check_operations(tree, context, data, left_out)  # which also checks the size
        terms = parser.get_terms_from_ast(tree, context=context)
    except SyntaxError as error:
        raise ValueError(
            f"formula is not valid: {error.msg} in {(error.text or '').strip()!r}; put a name that "
            "is a Python keyword, or has spaces or signs, in backticks, as in np.log(`my x`), and "
            "a chain of methods inside I(...)"
        ) from None
    except formulaic.errors.FormulaicError as error:
        text = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # a terminal's colours
        if "(1|" in formula.replace(" ", ""):
            text += "\nThere are no random effects; for fixed ones write fe(g)"
        raise ValueError(f"formula is not valid: {text}") from None
    parts = [terms.lhs, *(terms.rhs if isinstance(terms.rhs, tuple) else [terms.rhs])]
    if len(parts) > 3 or isinstance(terms.lhs, tuple):
        raise ValueError(f"formula is {formula!r}; it must be 'y ~ mean' or 'y ~ mean | scale'")
    y, x, *z = (terms_of(sorted(part, key=lambda term: term.degree)) for part in parts)
    return Parts(y, x, z[0] if z else None, codes_of(term for part in parts for term in part))
