"""Free text in files that do not say which code page they use."""

import re
from contextlib import suppress

from xneuro.core.errors import warn
from xneuro.core.files.text import decode_text

_FOREIGN_RUN = re.compile(r"[^\x00-\x7f]{2}")


class TextDecoder:
    """Decodes pieces of one file, and remembers those whose code page it had to guess."""

    def __init__(self, encoding: str | None, fallback: str) -> None:
        """`encoding` is the user's choice. Without it, text is UTF-8, or else in `fallback`."""
        if encoding is not None:
            require_encoding(encoding)
        self.encoding = encoding
        self._fallback = fallback
        self._guessed: list[str] = []

    def decode(self, data: bytes) -> str:
        """The text of one piece. This never fails."""
        for encoding in (self.encoding or "utf-8", "utf-8"):
            with suppress(UnicodeError):
                return data.decode(encoding)
        text = decode_text(data, self._fallback)
        self._guessed.append(text)
        return text

    def warn_of_guesses(self, file: object, *, accept_western: bool = False) -> None:
        """Warn if a code page was guessed.

        With `accept_western`, single accented letters pass, since they are normal in the fallback.
        """
        doubtful = self._guessed
        if accept_western:
            doubtful = [text for text in doubtful if _FOREIGN_RUN.search(text)]
        if doubtful:
            warn(
                f"{file}: some text is not valid {self.encoding or 'UTF-8'} and was read as "
                f"{self._fallback}, which gives {doubtful[0].strip()[:60]!r}. Pass the file's code "
                "page as encoding=, for example 'latin-1', 'gbk' or 'shift_jis'."
            )


def require_encoding(encoding: str) -> None:
    """Refuse a name that is not that of a code page."""
    try:
        b"text".decode(encoding, "replace")
    except (LookupError, TypeError, UnicodeError):
        raise ValueError(
            f"encoding={encoding!r} is not a known code page. Give a name such as 'latin-1', "
            "'gbk' or 'shift_jis'."
        ) from None
