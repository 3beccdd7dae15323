"""Find a fit's coefficients from the name of a formula's term, as a user types it."""

from __future__ import annotations

import re
from itertools import accumulate, pairwise, permutations

Names = tuple[str, ...]


def factors_of(name: str) -> list[str]:
    """The parts of an interaction. A colon within brackets divides nothing."""
    depths = accumulate((character in "([") - (character in ")]") for character in name)
    cuts = [i for i, depth in enumerate(depths) if name[i] == ":" and depth <= 0]
    return [name[start + 1 : end] for start, end in pairwise([-1, *cuts, len(name)])]


def respell(text: str, names: Names) -> str:
    """With each call, such as bs(x,df=3), in the spaces and quotes that the names have for it."""
    if text in names or "(" not in text:
        return text
    factors = {factor for name in names if "(" in name for factor in factors_of(name)}
    calls = {
        found[0] for factor in factors if (found := re.match(r"[\w.]+\(.*?\)(?=\[|$)", factor))
    }
    for call in sorted(calls, key=len):
        # Spaces within quotes are part of a value.
        tokens = re.findall(r"""'[^']*'|"[^"]*"|`[^`]*`|\w+|\S""", call)
        patterns = (
            f"""['"]{re.escape(token[1:-1])}['"]""" if token[0] in "'\"" else re.escape(token)
            for token in tokens
        )
        text = re.sub(r"(?<![\w.])" + r"\s*".join(patterns), call.replace("\\", r"\\"), text)
    return text


def columns_of_term(term: str, names: Names) -> list[int]:
    """The coefficient of this name, or all those of a formula's term. "g" also finds "C(g)"."""
    if (term := respell(term, names)) in names:
        return [j for j, name in enumerate(names) if name == term]
    prefix = "scale:" if term.startswith("scale:") else ""
    factors = [re.escape(f.strip()) for f in factors_of(term.removeprefix(prefix))]
    patterns = [rf"(?:{f}|C\(`?{f}`?(?:,.*)?\))(?:\[(?:(?!\]:).)*\])?" for f in factors[:4]]
    orders = "|".join(":".join(order) for order in permutations(patterns))
    matches = re.compile(f"{prefix}(?:{orders})", re.DOTALL).fullmatch
    return [j for j, name in enumerate(names) if matches(name) and len(factors) <= 4]
