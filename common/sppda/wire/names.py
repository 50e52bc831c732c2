"""File names. A name is the bytes of a path below the library, whatever their encoding."""

import unicodedata


def is_safe(name: bytes) -> bool:
    """Whether a name from the network stays below any folder that it is joined to."""
    return b"\0" not in name and all(part not in (b"", b".", b"..") for part in name.split(b"/"))


def as_text(name: bytes) -> str:
    """A reversible form: `as_name` gives the same bytes back."""
    return name.decode("utf-8", "surrogateescape")


def as_name(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def shown(name: bytes) -> str:
    """A name for people, with stray bytes and control characters as escapes."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Zl", "Zp") else char
        for char in name.decode("utf-8", "backslashreplace")
    )


def composed(name: bytes) -> bytes:
    """The form in which an accent typed one way equals the same accent typed the other way."""
    return name if name.isascii() else as_name(unicodedata.normalize("NFC", as_text(name)))


def without_dots(path: bytes) -> bytes:
    """An absolute path with . and .. resolved as in RFC 3986, and then with single slashes."""
    kept: list[bytes] = []
    for part in (parts := path.split(b"/")[1:]):
        if part == b"..":
            del kept[-1:]
        elif part != b".":
            kept.append(part)
    ending = b"/" if parts and parts[-1] in (b"", b".", b"..") else b""
    return b"".join(b"/" + part for part in kept if part) + ending
