"""Text that any stream can take. A Windows console or a batch system's log may not know Greek."""

import codecs
import sys

# These are always printed in ASCII. A letter could be a user's name, and stays where it can.
_SIGNS = {"−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "…": "..."}
_LETTERS = {
    "²": "^2", "†": "^H", "ε": "eps", "Δ": "d", "Γ": "Gamma", "α": "alpha", "π": "pi", "γ": "gamma",
}  # fmt: skip
HANDLER = "jaxflow"


def printable(text: str) -> str:
    """With signs in ASCII, and with all else spelt out that standard output could not encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.translate(str.maketrans(_SIGNS)).encode(encoding, HANDLER).decode(encoding)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join((_SIGNS | _LETTERS).get(c, c) for c in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(HANDLER, _spelt_out)
