"""The one reader of files that people type or export, whatever their editor saved."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import IO, TYPE_CHECKING

from sppda.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

MAX_BYTES = 256 << 20
_SMALL_BYTES = 1 << 20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Without a mark, a wide encoding shows in the zero bytes of its first characters.
_UNMARKED = (
    (rb"([^\0].\0\0){2}", "utf-32-le"),
    (rb"(\0\0.[^\0]){2}", "utf-32-be"),
    (rb"(..){0,3}([^\0]\0){2}", "utf-16-le"),
    (rb"(..){0,3}(\0[^\0]){2}", "utf-16-be"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TAR = re.compile(rb".{257}ustar[ \0]", re.DOTALL)
_PACKED: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd": zstd.ZstdFile,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError)
_HEAD_BYTES = 512
_KEPT_CHARACTERS, _MOST_CHARACTERS = 1 << 16, 1 << 20
"""Of one line. A few requests in a log are very long, but what matters in them comes first."""
_MOST_ZEROS = 1 << 29
"""A log that was truncated under its writer begins with as many zero bytes as it had lost."""

STANDARD_INPUT = "-"


class CutShort(InputError):
    """A compressed file ends early, or is damaged. The lines before that were good."""


class _Peeked(io.RawIOBase):
    """A stream whose first bytes are known, even if a pipe brings them one by one."""

    def __init__(self, file: io.BufferedIOBase, on_read: Callable[[int], object] = int) -> None:
        self._file, self._on_read = file, on_read
        self.head = self._unread = file.read(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._unread[: len(view)] or self._file.read1(len(view))
        view[: len(data)], self._unread = data, self._unread[len(data) :]
        self._on_read(len(data))
        return len(data)


def read_lines(
    path: str | os.PathLike[str], on_read: Callable[[int], object] = int
) -> Generator[str, None, None]:
    """The lines of a file of any size, compressed or not. Stray bytes become surrogates.

    `on_read` is told each time how many more of the file's own bytes have been read.
    """
    is_piped, name = os.fspath(path) == STANDARD_INPUT, source_name(path)
    with _explained(name), contextlib.ExitStack() as stack:
        file = stack.enter_context(open(0 if is_piped else path, "rb", closefd=not is_piped))
        try:
            stream = _Peeked(file, on_read)
            for mark, unpack in _PACKED.items():
                if re.match(mark, stream.head):
                    stream = _Peeked(stack.enter_context(unpack(io.BufferedReader(stream))))
            _refuse_workbook(name, stream.head)
            encoding = _encoding(stream.head)
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            yield from _lines(io.TextIOWrapper(io.BufferedReader(stream), encoding, errors), name)
        except (*_DAMAGE, OSError) as error:
            if isinstance(error, OSError) and error.errno:  # gzip's and bzip2's have none
                raise
            raise CutShort(f"{name} is cut short or damaged.") from None


def source_name(path: str | os.PathLike[str]) -> str:
    return "Standard input" if os.fspath(path) == STANDARD_INPUT else os.fspath(path)


def _lines(text: IO[str], name: str) -> Iterator[str]:
    pieces = iter(partial(text.readline, _KEPT_CHARACTERS), "")
    for number, line in enumerate(pieces, 1):
        if line[-1] != "\n":
            line = _long_line(itertools.chain([line], pieces), f"{name}, line {number:,}")
        yield line.lstrip("\ufeff\0")


def _long_line(pieces: Iterator[str], where: str) -> str:
    line, zeros, blank = "", 0, "\0" * _KEPT_CHARACTERS
    for piece in pieces:
        if line or piece != blank:
            line += piece if line else piece.lstrip("\0")
        elif (zeros := zeros + len(piece)) > _MOST_ZEROS:
            raise InputError(f"{where} holds over {_MOST_ZEROS >> 20} MiB of zero bytes, not text.")
        if len(line) > _MOST_CHARACTERS:
            raise InputError(f"{where} is longer than the limit of {_MOST_CHARACTERS >> 20} MiB.")
        if piece[-1] == "\n":
            break
    return line[:_KEPT_CHARACTERS]


def read_text(path: str | os.PathLike[str], most_bytes: int = MAX_BYTES) -> str:
    """Return a UTF-8, UTF-16 or UTF-32 file's text, with no byte-order mark and "\\n" line ends.

    A legacy code page cannot be told from its bytes, so it is refused rather than guessed.
    """
    _refuse_workbook(path, data := _read(path, most_bytes))
    encoding = _encoding(data)
    binary = InputError(f"{path} is a binary file, not text.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and b"\0" in data:
            raise binary from None
        lines = _unix_lines(data[: error.start].decode(encoding, "replace")).split("\n")
        raise InputError(
            f"{path}, line {len(lines)}, column {len(lines[-1]) + 1}: byte "
            f"0x{data[error.start]:02X} is not {encoding.upper()}; save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise binary
    return _unix_lines(text).lstrip("\ufeff").removesuffix("\x1a")


def _refuse_workbook(path: str | os.PathLike[str], head: bytes) -> None:
    if head.startswith(_WORKBOOKS) or _TAR.match(head):
        raise InputError(
            f"{path} is a workbook or an archive, not text; unpack it, or save it as CSV or text."
        )


@contextlib.contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def _read(path: str | os.PathLike[str], most_bytes: int) -> bytes:
    with _explained(path), open(path, "rb") as file:
        # Python reserves all that is asked for, so a small file is not asked for the most.
        data = file.read(min(_SMALL_BYTES, most_bytes + 1))
        if len(data) == _SMALL_BYTES:
            data += file.read(most_bytes + 1 - len(data))
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes / 2**20:g} MiB for text.")
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    for pattern, encoding in _UNMARKED:
        if re.match(pattern, data, re.DOTALL):
            return encoding
    return "utf-8"


def _unix_lines(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text)
