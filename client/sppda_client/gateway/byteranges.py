"""Several ranges of a file as one multipart/byteranges body."""

import secrets
from collections.abc import AsyncIterator, Sequence

from sppda_client.core.reading import ByteRange


def content_range(byte_range: ByteRange, size: int) -> str:
    return f"bytes {byte_range[0]}-{byte_range[1] - 1}/{size}"


class Byteranges:
    def __init__(self, ranges: Sequence[ByteRange], size: int, kind: str) -> None:
        boundary = secrets.token_hex(16)
        self.content_type = f"multipart/byteranges; boundary={boundary}"
        head = "\r\n--{}\r\nContent-Type: {}\r\nContent-Range: {}\r\n\r\n"
        self._parts = [
            (head.format(boundary, kind, content_range((start, end), size)).encode(), end - start)
            for start, end in ranges
        ]
        self._tail = f"\r\n--{boundary}--\r\n".encode()
        self.size = sum(len(head) + size for head, size in self._parts) + len(self._tail)

    async def frame(self, pieces: AsyncIterator[memoryview]) -> AsyncIterator[memoryview]:
        """No piece reaches into two ranges. Nothing is given before the first piece has come."""
        parts, left = iter(self._parts), 0
        async for piece in pieces:
            if not left:
                head, left = next(parts)
                yield memoryview(head)
            left -= len(piece)
            yield piece
        yield memoryview(self._tail)
