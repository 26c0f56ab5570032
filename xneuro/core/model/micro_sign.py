"""Units whose micro sign was written in one code page and read in another."""

import re
from contextlib import suppress

# The bytes of the micro sign or the Greek mu, longest first: UTF-8 twice over, UTF-8, Shift-JIS,
# GBK and EUC-JP, Big5, EUC-KR, Latin-1, and the code pages of MS-DOS and of Greek Windows.
_MICRO_UNIT = re.compile(
    rb"(?:\xc3\x82\xc2\xb5|\xc2\xb5|\xce\xbc|\x83\xca|\xa6\xcc|\xa3\x67|\xa5\xec|\xb5|\xe6|\xec)"
    rb"(V|[Vv]olts?|[AST])"
)


def repair_micro_sign(unit: str, encoding: str | None = None) -> str:
    """`unit` with a true micro sign, if it begins with a garbled one.

    `encoding` is the code page that `unit` was read in, if that was not a Western one.

    >>> repair_micro_sign("\\xa6\\xccV"), repair_micro_sign("mV")
    ('µV', 'mV')
    """
    if unit.isascii() or unit.startswith("\N{GREEK SMALL LETTER MU}"):
        return unit
    for code_page in ("latin-1", "cp1252", encoding or "ascii"):
        with suppress(UnicodeError):
            if match := _MICRO_UNIT.fullmatch(unit.encode(code_page)):
                return "\N{MICRO SIGN}" + match[1].decode()
    return unit
