"""What the shared network serves."""

from sppda import SPPDA, load_array
from tests.support import EXAMPLES, MIB, random_bytes

EXAMPLE = SPPDA(load_array(EXAMPLES / "example1.txt"), (3, 2))
TOKEN = "open sesame"
MARKUP = "<img src=x onerror=alert(1)>&amp;.bin"
NAMES = [MARKUP, "b.bin", "c.bin", "d.bin", "é.bin"]
FILES = {name: random_bytes(12 * MIB, seed) for seed, name in enumerate(NAMES)} | {"empty": b""}
VIEWER = {
    "user": 1,
    "title": "a",
    "state": "playing",
    "buffer_seconds": 3,
    "full_buffer_seconds": 4.0,
    "stalls": 0,
    "stalled_seconds": 0,
}
