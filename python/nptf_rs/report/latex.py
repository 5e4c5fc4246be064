"""Users' text, as LaTeX."""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)


def _greek_letter(name: str) -> str:
    letter = unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('mb', 'm').upper()}")
    return letter if name.islower() else letter.upper()


_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}"},
    **{"≥": r"$\geq$", "≤": r"$\leq$", "±": r"$\pm$", "×": r"$\times$", "°": r"$^\circ$"},
    **{mark: f"$^{digit}$" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{_greek_letter(name): f"$\\{name}$" for name in _GREEK.split()},
}


def escaped(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in re.sub(r"\s+", " ", text))


def with_math(label: str) -> str:
    """What the plots set as mathematics stays so, unless it would end a cell or a line."""
    from ..figures.labels import safe

    if safe(label) != label or re.search(r"[%&#]|\\[$\\]", label):
        return escaped(label)
    parts = enumerate(label.split("$"))
    return "".join(f"${part}$" if place % 2 else escaped(part) for place, part in parts)


def tabular(heads: list[str], groups: list[tuple[str, list[list[str]]]]) -> str:
    """Each group has a label and its rows, whose cells are LaTeX already."""
    lines = [rf"\begin{{tabular}}{{{'l' * len(heads)}}}", r"\hline", " & ".join(heads) + r" \\"]
    for label, rows in groups:
        lines.append(r"\hline")
        for place, cells in enumerate(rows):
            lines.append(" & ".join(["" if place else with_math(label), *cells]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])
