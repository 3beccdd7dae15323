"""Read the restrictions of a Wald test, R params = r, from matrices, names or equations."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mvr._common.errors import listing
from mvr._data.arrays import Floats, check_finite, read, read_parameters
from mvr._data.containers.arguments import names_in, take_apart
from mvr._data.text import near_match
from mvr._model.terms import columns_of_term, respell

Names = tuple[str, ...]


def _unknown(name: object, names: Names) -> ValueError:
    near = near_match(str(name), names)
    return ValueError(
        f"R names {name!r}, which is not exactly one of the coefficients: "
        + (f"did you mean {near!r}?" if near else listing([repr(known) for known in names], 20))
    )


def _position(name: object, names: Names) -> int:
    if names.count(spelt := respell(str(name), names)) != 1:
        raise _unknown(name, names)
    return names.index(spelt)


class _Equations:
    """Linear equations in the coefficients. Each side is its weights, and then a constant."""

    def __init__(self, text: str, names: Names) -> None:
        self.text, self.names, self.mentioned = respell(text, names), names, list[str]()

    def _placeholder(self, found: re.Match[str]) -> str:
        self.mentioned.append(found[0].strip("`"))
        return f" _{len(self.mentioned) - 1} "

    def read(self) -> Floats:
        """A row for each restriction: weights, and a constant, that sum to zero."""
        # Names hold any character, so they are found first, the longest before the others.
        terms = {re.sub(r"\[[^\[]*\](?=:|$)", "", name) for name in self.names}
        known = sorted({*self.names, *terms}, key=len, reverse=True)
        words = [re.escape(name) for name in known if not re.fullmatch(r"[\d.]*", name)]
        pattern = "|".join([*words, r"[^\W\d][\w.:]*"])
        code = re.sub(rf"`[^`]*`|(?<![\w.])(?:{pattern})(?![\w.\[:])", self._placeholder, self.text)
        try:
            tree = ast.parse(re.sub(r"(?<![<>!])=+", "==", code).strip(), mode="eval").body
        except SyntaxError:
            raise _unknown(self.text, self.names) from None
        rows = []
        for equation in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            sides = [equation, ast.Constant(0)]
            if isinstance(equation, ast.Compare):
                if not all(isinstance(operator, ast.Eq) for operator in equation.ops):
                    raise ValueError(f"R is {self.text!r}; a Wald test takes only equalities")
                sides = [equation.left, *equation.comparators]
            for left, right in pairwise(map(self._linear, sides)):
                if len(left) > 1 and (len(right) > 1 or right[:, :-1].any()):
                    raise self._whole_term()
                rows.append(left - right)
        return np.vstack(rows)

    def _whole_term(self) -> ValueError:
        return ValueError(
            f"R is {self.text!r}; a term of several columns can only be set to a number, "
            "so name its coefficients one by one"
        )

    def _linear(self, node: ast.AST) -> Floats:
        size = len(self.names)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return np.append(np.zeros(size), node.value)[None, :]  # type: ignore[arg-type]
        if isinstance(node, ast.Name) and re.fullmatch(r"_\d+", node.id):
            name = self.mentioned[int(node.id[1:])]
            if self.names.count(name) > 1 or not (columns := columns_of_term(name, self.names)):
                raise _unknown(name, self.names)
            return np.equal.outer(columns, np.arange(size + 1)).astype(np.float64)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return self._linear(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
        if isinstance(node, ast.BinOp):
            left, right = self._linear(node.left), self._linear(node.right)
            if len(left) > 1 or len(right) > 1:
                raise self._whole_term()
            if isinstance(node.op, ast.Add | ast.Sub):
                return left + right if isinstance(node.op, ast.Add) else left - right
            if isinstance(node.op, ast.Mult) and not (left[0, :-1].any() and right[0, :-1].any()):
                return np.asarray(
                    left * right[0, -1] if left[0, :-1].any() else right * left[0, -1]
                )
            if isinstance(node.op, ast.Div) and not right[0, :-1].any() and right[0, -1] != 0:
                return np.asarray(left / right[0, -1])
        raise ValueError(
            f"R is {self.text!r}, which is not linear in the coefficients; write it as in "
            "'a + 2 * b = 0, c = 1'"
        )


def _from_text(texts: list[Any], names: Names) -> tuple[Floats, Floats | None]:
    rows, has_targets = [], False
    for text in texts:
        if not isinstance(text, str):
            raise _unknown(text, names)
        if names.count(text) > 1:
            raise _unknown(text, names)
        if columns := columns_of_term(text, names):
            rows.append(np.equal.outer(columns, np.arange(len(names) + 1)).astype(np.float64))
        else:
            rows.append(_Equations(text, names).read())
            has_targets |= "=" in text or bool(rows[-1][:, -1].any())
    stacked = np.vstack(rows)
    return stacked[:, :-1], -stacked[:, -1] if has_targets else None


def _from_numbers(R: Any, names: Names) -> Floats:
    labels, argument = names_in(R) or None, read(R, "R")
    matrix = np.atleast_2d(argument.values).astype(np.float64)
    check_finite(replace(argument, values=matrix))
    positional = [[f"{prefix}{j}" for j in range(len(names))] for prefix in ("", "column_")]
    if labels is not None and labels not in positional:
        if argument.values.ndim == 1 and len(labels) < len(names):
            raise ValueError(
                "R is a Series of only some coefficients, which could be their weights or their "
                "values; write the restriction out, as in 'a - b = 0' or 'a = 2'"
            )
        placed = np.zeros((len(matrix), len(names)))
        placed[:, [_position(label, names) for label in labels]] = matrix
        matrix = placed
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or len(matrix) == 0:
        raise ValueError(
            f"R has shape {matrix.shape}; it needs a row for each restriction and a column "
            f"for each of the {len(names)} parameters, beta and then gamma"
        )
    return matrix


def _read_targets(r: Any, row_names: list[str] | None, count: int) -> Floats:
    keys = list(map(str, r)) if isinstance(r, Mapping) else None
    if keys is None and getattr(r, "ndim", 0) == 1:
        keys = names_in(r) or None
    if keys is not None:
        if row_names is None or sorted(keys) != sorted(row_names):
            raise ValueError(
                f"r is labelled {listing(keys)}, which are not the names of R's rows; "
                "give both the same names, or pass r as a list"
            )
        values = dict(zip(keys, r.values() if isinstance(r, Mapping) else r, strict=True))
        r = [values[name] for name in row_names]
    target = read_parameters(np.atleast_1d(read(r, "r").values), "r")
    if len(target) not in (1, count):
        raise ValueError(f"r has {len(target)} values and R has {count} rows")
    return target


def read_restrictions(R: Any, r: Any, names: Names) -> tuple[Floats, Floats]:
    if isinstance(R, Mapping):
        if r is not None:
            raise ValueError("R is a dict of coefficients and their values, so leave out r")
        R, r = [names[_position(name, names)] for name in R], list(R.values())
    if isinstance(R, Set) and np.size(r) > 1:
        raise TypeError("R is a set, which has no order for r to follow; pass a list")
    is_table = getattr(R, "ndim", len(getattr(R, "shape", ()))) > 1
    texts = (
        [R] if isinstance(R, str) else list(R) if isinstance(R, Iterable) and not is_table else []
    )
    row_names: list[str] | None = None
    if any(isinstance(text, str) for text in texts):
        matrix, target = _from_text(texts, names)
        if target is not None:
            if r is not None:
                raise ValueError("R has equations, which give their own values, so leave out r")
            return matrix, target
        row_names = [names[j] for j in np.abs(matrix).argmax(axis=1)]
    else:
        matrix = _from_numbers(R, names)
        rows = take_apart(R, "R").axes[0] if getattr(R, "ndim", 0) == 2 else None
        row_names = list(map(str, rows.indexes[0])) if rows else None
    return matrix, np.zeros(1) if r is None else _read_targets(r, row_names, len(matrix))
