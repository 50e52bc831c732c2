"""The library of the network that the client's tests share."""

from sppda.coding.layout import Layout
from tests.support import (
    TRIO,
    random_bytes,
)

STRIPE = Layout(TRIO).stripe_size


SIZES = [
    0,
    1,
    5,
    6,
    7,
    STRIPE // 6 - 1,
    STRIPE // 6,
    STRIPE // 6 + 1,
    STRIPE - 1,
    STRIPE,
    STRIPE + 1,
]


NAMES = [
    *(name.encode() for name in ["a b", "100%", "%41", "a#b", "a?b", "a+b&c=d", "файл/文件", "-"]),
    *(name.encode() for name in ["caf\u00e9", "cafe\u0301", "<img src=x>", "back\\slash", "[a]*"]),
    b"not utf-8 \xff\xfe",
    b"line\nbreak",
    b"x" * 255,
]


MOVIE = random_bytes(3 * STRIPE + 12345, 99)


FILES = {
    **{f"sizes/{size}".encode(): random_bytes(size, size) for size in SIZES},
    **{b"names/" + name: name * 3 for name in NAMES},
    b"movie.mp4": MOVIE,
    b"zeros": bytes(3 * STRIPE),
    b"page.html": b"<script>alert(1)</script>",
    b"site/index.html": b"<h1>Home</h1>",
    b"page.html.gz": b"not the page",
    "na\u00efve".encode(): b"composed",
    "\u1ec7".encode(): b"one spelling",
    "e\u0323\u0302".encode(): b"another",
}
