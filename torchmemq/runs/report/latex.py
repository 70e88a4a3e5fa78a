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
    "–": "--",
    "—": "---",
}
_SIGNS = (
    "≤le ≥ge ≈approx ≠ne ≡equiv ∼sim ∝propto ∞infty √surd ∑sum ∏prod ∫int ∂partial ∇nabla ∈in ∉notin ⊂subset ⊆subseteq "
    "∪cup ∩cap ∅emptyset ∀forall ∃exists →to ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ≪ll ≫gg ⋅cdot "
    "∘circ ∗ast ′prime ℓell ϵepsilon εvarepsilon ϕphi φvarphi ϑvartheta ϱvarrho ςvarsigma ϖvarpi"
)
"""Each sign, followed by its command in mathematics."""
_MATHEMATICS = {entry[0]: "\\" + entry[1:] for entry in _SIGNS.split()} | {"−": "-"}
_GREEK = "αβγδζηθικλμνξπρστυχψωΓΔΘΛΞΠΣΥΦΨΩ"
_AS_THEY_ARE = "×÷±°·§¶©®£€¡¿ßæÆœŒøØłŁı‘’“”…•"
"""LaTeX sets these in its default encoding, as it does letters with one of the ``_ACCENTS``."""
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _escaped_sign(sign: str) -> str:
    """Write a sign so that pdfTeX takes it. One that it cannot set is written as its code point."""
    if sign in _ESCAPES or sign.isascii() or sign in _AS_THEY_ARE or not sign.isprintable():
        return _ESCAPES.get(sign, sign if sign.isprintable() else " ")
    if sign in _MATHEMATICS:
        return f"${_MATHEMATICS[sign]}$"
    if sign in _GREEK:
        name = unicodedata.name(sign).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if sign.islower() else name.title()}$"
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if (plain := unicodedata.normalize("NFKC", sign)) == sign:
        return f"{{[}}U+{ord(sign):04X}]"
    form = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}.get(
        unicodedata.decomposition(sign).split()[0], ""
    )
    return f"{form}{{{''.join(map(_escaped_sign, plain))}}}"


def escaped(text: str) -> str:
    """Hyphens in a row stay apart, and one before a number is a minus."""
    text = re.sub(r"(?<![\w-])-(?=\d)", "−", unicodedata.normalize("NFC", text))
    return "".join("-{}" if text[at : at + 2] == "--" else _escaped_sign(sign) for at, sign in enumerate(text))


def table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str, label: str, *, wide: bool) -> str:
    """With booktabs. A line break in a cell stays one. A table that is too wide is scaled down to fit."""

    def cell(text: str, align: str, level: str) -> str:
        lines = [escaped(line) for line in text.split("\n")]
        return (
            lines[0]
            if len(lines) == 1
            else rf"\begin{{tabular}}[{level}]{{@{{}}{align}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"
        )

    aligns, kind = "l" + "r" * (len(header) - 1), "table*" if wide else "table"
    head, *body = (
        " & ".join(cell(text, align, "b" if row is header else "t") for text, align in zip(row, aligns, strict=True))
        + r" \\"
        for row in (header, *rows)
    )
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
