"""Text and tables for LaTeX. Users' text stays text."""

import re
import unicodedata
from collections.abc import Sequence

_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": "{`}",
    '"': r"\texttt{\char34}",
    # After the end of a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "–": "--",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _escaped_sign(sign: str) -> str:
    if sign not in _GREEK:
        return _ESCAPES.get(sign, sign if sign.isprintable() else " ")
    name = unicodedata.name(sign).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.lower() if sign.islower() else name.title()}$"


def escaped(text: str) -> str:
    """Hyphens in a row stay apart, and one before a number is a minus."""
    text = re.sub(r"(?<![\w-])-(?=\d)", "−", text)
    return "".join("-{}" if text[at : at + 2] == "--" else _escaped_sign(sign) for at, sign in enumerate(text))


def table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str, label: str, *, wide: bool) -> str:
    """With booktabs. A line break in a cell stays one. A table that is too wide is scaled down to fit."""

    def cell(text: str, align: str) -> str:
        lines = [escaped(line) for line in text.split("\n")]
        return (
            lines[0]
            if len(lines) == 1
            else rf"\begin{{tabular}}[b]{{@{{}}{align}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"
        )

    aligns, kind = "l" + "r" * (len(header) - 1), "table*" if wide else "table"
    head, *body = (" & ".join(map(cell, row, aligns)) + r" \\" for row in (header, *rows))
    return "\n".join(
        [
            rf"\begin{{{kind}}}[t]",
            r"\centering\footnotesize",
            rf"\caption{{{escaped(caption)}}}\label{{{label}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{@{{}}{aligns}@{{}}}}",
            r"\toprule",
            head,
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\end{{{kind}}}",
            "",
        ]
    )
