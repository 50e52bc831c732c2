"""The charset with which a text file is labelled, found as its bytes are digested. No I/O.

A label overrules what a page says of itself, and a wrong one garbles the text. So a file gets one
only where its bytes prove it and it names none. Without a label, a browser goes by the page or
guesses.
"""

import codecs
import re

from sppda.wire.media_types import NAME_THEIR_CHARSET, media_type

_DECLARATION = re.compile(
    rb"""<meta\s[^>]{0,200}charset\s*=|\A\s*<\?xml\s[^>]{0,200}encoding|\A@charset\s""", re.I
)
_HEAD_BYTES = 64 << 10
_UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def is_text(name: bytes) -> bool:
    return media_type(name).startswith("text/")


class CharsetFinder:
    def __init__(self, name: bytes) -> None:
        self._may_name_its_own, self._head = media_type(name) in NAME_THEIR_CHARSET, b""
        self._is_ascii = self._is_utf8 = True
        self._decoder = codecs.getincrementaldecoder("utf-8")()

    def feed(self, data: bytes) -> None:
        self._head += data[: _HEAD_BYTES - len(self._head)]
        self._is_ascii = self._is_ascii and data.isascii()
        if self._is_utf8 and not self._is_ascii:
            try:
                self._decoder.decode(data)
            except UnicodeDecodeError:
                self._is_utf8 = False

    def charset(self) -> str:
        """Empty if the file is to have no label."""
        if self._may_name_its_own and (self._is_ascii or _DECLARATION.search(self._head)):
            return ""
        if self._head.startswith(_UTF_16) and not self._head.startswith(codecs.BOM_UTF32_LE):
            return "utf-16"
        return "utf-8" if self._is_utf8 else ""
