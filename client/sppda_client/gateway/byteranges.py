"""Several ranges of a file as one multipart/byteranges body."""

import secrets
from collections.abc import AsyncIterator, Sequence

from sppda_client.core.reading import Span


def content_range(span: Span, size: int) -> str:
    return f"bytes {span[0]}-{span[1] - 1}/{size}"


class Byteranges:
    def __init__(self, spans: Sequence[Span], size: int, kind: str) -> None:
        boundary = secrets.token_hex(16)
        self.content_type = f"multipart/byteranges; boundary={boundary}"
        head = "\r\n--{}\r\nContent-Type: {}\r\nContent-Range: {}\r\n\r\n"
        self._parts = [
            (head.format(boundary, kind, content_range(span, size)).encode(), span[1] - span[0])
            for span in spans
        ]
        self._tail = f"\r\n--{boundary}--\r\n".encode()
        self.size = sum(len(head) + size for head, size in self._parts) + len(self._tail)

    async def frame(self, pieces: AsyncIterator[memoryview]) -> AsyncIterator[memoryview]:
        """No piece reaches into two spans. Nothing is given before the first piece has come."""
        parts, left = iter(self._parts), 0
        async for piece in pieces:
            if not left:
                head, left = next(parts)
                yield memoryview(head)
            left -= len(piece)
            yield piece
        yield memoryview(self._tail)
