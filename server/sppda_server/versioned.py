"""Stored records that name their format, so that a release leaves a later one's alone."""

from typing import Protocol, TypeVar

from msgspec import Struct

T = TypeVar("T")


class NewerFormat(Exception):
    """A later release wrote the record."""


class Versioned(Struct):
    format: int


class Decoder(Protocol):
    """The `decode` of msgspec's JSON or MessagePack."""

    def __call__(self, data: bytes, /, *, type: type[T]) -> T: ...


def decode_known(decode: Decoder, data: bytes, kind: type[T], latest: int) -> T:
    """Raises NewerFormat for a format above the `latest`, whatever its other fields are."""
    if decode(data, type=Versioned).format > latest:
        raise NewerFormat
    return decode(data, type=kind)
