"""Text that prints on any stream, such as one in a Windows code page that lacks a minus sign."""

import sys

# The package's own symbols that Windows-1252 lacks.
_SPELT = str.maketrans(
    {"−": "-", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt ", "Σ": "sum ", "∫": "integral "}
    | {"β": "beta", "ε": "epsilon", "η": "eta", "μ": "mu", "σ": "sigma", "χ": "chi", "Φ": "Phi"}
    | {"₀": "0", "₁": "1", "₂": "2"}
)
_ASCII = str.maketrans({"–": "-", "×": "x", "·": "*", "…": "...", "±": "+/-", "²": "^2"})


def encodable(text: str) -> str:
    """Give the text as it is if standard output can take it, and else as near as that can."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for table in ({}, _SPELT, _ASCII):
        text = text.translate(table)
        if text.encode(encoding, "replace").decode(encoding) == text:
            return text
    return text.encode(encoding, "backslashreplace").decode(encoding)


class Portable:
    """Something whose ``print`` may go to any file, so that it does without rare symbols."""

    def __str__(self) -> str:
        return repr(self).translate(_SPELT)
