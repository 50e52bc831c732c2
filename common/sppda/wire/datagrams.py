"""A round as multicast datagrams, and back. No I/O.

The round's header and payload are sealed with AES-GCM and cut into symbols, one a datagram. Up to
2,048 symbols form a segment, which is one RaptorQ source block: any of its datagrams, data or
parity, mends any one loss, so a receiver only has to say how many it lacks. A datagram that is not
what it claims can at worst fail the seal. Parity is numbered as by version 2 of `raptorq`.

docs/reference/protocol.md has the layout of a datagram's header.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sppda.coding.layout import Blocks, Ints, as_blocks, as_bytes
from sppda.wire.messages import PROTOCOL_VERSION, Plain, ProtocolError, Round
from sppda.wire.packing import pack, unpack
from sppda.wire.signals import Poll

try:
    import raptorq
except ImportError:
    raptorq = None

HAS_PARITY = raptorq is not None
"""Without the erasure code, a round that loses datagrams is repaired over HTTP."""
HEADER_BYTES = 16
SMALLEST_DATAGRAM = 544
_COMMON_DATAGRAMS = (1472, 1392, 1232, SMALLEST_DATAGRAM)  # MTUs 1500, 1420, 1280 and 576
_TAG_BYTES = 16
_SEGMENT_SYMBOLS = 2048
_SMALLEST_SYMBOL = 64
"""RaptorQ aligns smaller symbols in another way."""
_UNSPLIT_BYTES, _UNSPLIT_SYMBOL = 9 << 20, 5064
"""A round up to this size, or with symbols up to this size, has no source block over 10 MiB.

Beyond that, RaptorQ interleaves sub-blocks, and its symbols are no longer slices of the data. It
first pads a block by up to 4% of its symbols: 2,048 become 2,070.
"""
_CODED, _PROBE, _PLAIN = 0, 1, 2
CODED_MARK = (3, _CODED)
"""The offset and the value of the byte that tells a coded round's datagrams."""
MOST_INBOX_BYTES, _MOST_IDLE_BYTES = 32 << 20, 24 << 20
"""Of datagrams that a node holds, with and without a coded round to await. Beyond that the oldest
are dropped. A listener takes room for two of its array's rounds if that is more."""
_NUMBERS = struct.Struct(">8xII")


def datagram_for(mtu: int) -> int:
    """The largest datagram for an MTU. RaptorQ wants symbols of a multiple of 8 bytes."""
    return (min(mtu, 9000) - 28) // 8 * 8


def _prefix(session: bytes, kind: int) -> bytes:
    return b"SP" + bytes([PROTOCOL_VERSION, kind]) + session[:4].ljust(4, b"\0")


def probes(session: bytes, largest: int) -> list[bytes]:
    sizes = [largest, *(size for size in _COMMON_DATAGRAMS if size < largest)]
    return [_prefix(session, _PROBE).ljust(size, b"\0") for size in sizes]


def numbers_of(datagram: bytes | memoryview) -> tuple[int, int]:
    """The round's number, and the segment's and the symbol's as one."""
    return _NUMBERS.unpack_from(datagram)


def _segments(size: int, symbol: int) -> list[int]:
    """The number of data symbols in each segment."""
    symbols = -(-size // symbol)
    return [min(_SEGMENT_SYMBOLS, symbols - n) for n in range(0, symbols, _SEGMENT_SYMBOLS)]


def _seal(
    parts: Sequence[memoryview], key: bytes, number: int, session: bytes, out: memoryview
) -> None:
    """What `AESGCM.encrypt` gives for the joined parts, without two copies of the round."""
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    encryptor = Cipher(algorithms.AES(key), modes.GCM(number.to_bytes(12))).encryptor()
    encryptor.authenticate_additional_data(session)
    for part in parts:
        out = out[encryptor.update_into(part, out) :]
    encryptor.finalize()
    out[:_TAG_BYTES] = encryptor.tag


class Outgoing:
    """One round on its way out. `sent` counts the datagrams handed out for each segment."""

    def __init__(
        self,
        session: bytes,
        key: bytes,
        number: int,
        header: Round | Plain,
        payload: memoryview,
        most: int,
    ) -> None:
        kind = _PLAIN if isinstance(header, Plain) else _CODED
        self._prefix = _prefix(session, kind) + struct.pack(">I", number & 0xFFFFFFFF)
        head = pack(header)
        parts = memoryview(struct.pack(">I", len(head)) + head), payload
        self.size = sum(part.nbytes for part in parts) + _TAG_BYTES
        largest = _UNSPLIT_SYMBOL if self.size > _UNSPLIT_BYTES else -(-self.size // 8) * 8
        self.symbol = min(most - HEADER_BYTES, max(_SMALLEST_SYMBOL, largest))
        if kind == _PLAIN:  # a small file's round would be mostly the padding of its last symbol
            count = -(-self.size // self.symbol)
            self.symbol = max(_SMALLEST_SYMBOL, -(-self.size // (8 * count)) * 8)
        self.needed = _segments(self.size, self.symbol)
        self.sent = [0] * len(self.needed)
        self._symbols = np.empty((sum(self.needed), self.symbol), np.uint8)
        self._symbols[-1] = 0
        _seal(parts, key, number, session, as_bytes(self._symbols))
        self._parity: list[list[bytes]] = [[] for _ in self.needed]

    def take(self, segment: int, count: int) -> Blocks:
        """A segment's next datagrams: first exactly its data, then any amount of parity."""
        first, data = self.sent[segment], self.needed[segment]
        symbols = self._symbols[segment * _SEGMENT_SYMBOLS :][:data]
        if first:
            end = first + count - data
            if len(self._parity[segment]) < end:
                encoder = raptorq.Encoder.with_defaults(symbols.tobytes(), self.symbol)
                self._parity[segment] = encoder.get_encoded_packets(2 * end + 8)[data:]
            packets = b"".join(self._parity[segment][first - data : end])
            symbols = as_blocks(packets, 4 + self.symbol)[:, 4:]
        out = np.empty((count, HEADER_BYTES + self.symbol), np.uint8)
        out[:, :12] = np.frombuffer(self._prefix, np.uint8)
        ids = (segment << 24) + np.arange(first, first + count)
        out[:, 12:HEADER_BYTES] = ids.astype(">u4").view(np.uint8).reshape(-1, 4)
        out[:, HEADER_BYTES:] = symbols
        self.sent[segment] += count
        return out


class Inbox:
    """The datagrams that a receiver has heard, by round. The oldest make way for the newest."""

    def __init__(self, session: bytes, key: bytes, most_bytes: int = MOST_INBOX_BYTES) -> None:
        # The library takes 7 MB, which a daemon without multicast is spared.
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        self.largest_probe = 0
        self._session, self._cipher, self._most_bytes = session, AESGCM(key), most_bytes
        self._rounds: dict[tuple[int, int], list[Blocks]] = {}
        self._bytes = 0
        self._swept: dict[tuple[int, int], int] = {}

    def add(self, datagrams: Blocks, *, coded: bool = True) -> None:
        """Take datagrams of one size: of plain rounds, and of coded ones if those are awaited.

        Those of other senders, sessions or versions are ignored.
        """
        size = datagrams.shape[1]
        if size < HEADER_BYTES + _SMALLEST_SYMBOL:
            return
        prefixes = datagrams[:, :8].copy().view(">u8").ravel()
        if (prefixes == int.from_bytes(_prefix(self._session, _PROBE))).any():
            self.largest_probe = max(self.largest_probe, size)
        ours = prefixes == int.from_bytes(_prefix(self._session, _PLAIN))
        if coded:
            ours |= prefixes == int.from_bytes(_prefix(self._session, _CODED))
        elif not ours.any():
            return
        numbers = datagrams[:, 8:12].copy().view(">u4").ravel()
        for number in np.unique(numbers[ours]).tolist():
            chosen = ours & (numbers == number)
            batch = datagrams if chosen.all() else datagrams[chosen]
            self._rounds.setdefault((number, size), []).append(batch)
            self._bytes += _cost(batch)
        while self._bytes > (self._most_bytes if coded else _MOST_IDLE_BYTES):
            self._remove(next(iter(self._rounds)))

    def is_ours(self, datagram: bytes) -> bool:
        kinds = (_prefix(self._session, _CODED), _prefix(self._session, _PLAIN))
        return len(datagram) >= HEADER_BYTES and datagram.startswith(kinds)

    def forget(self, poll: Poll) -> None:
        self._remove(_key(poll))

    def sweep(self) -> None:
        """Forget the rounds that have not grown since the last sweep: they were for others."""
        for key, batches in list(self._rounds.items()):
            if self._swept.get(key) == len(batches):
                self._remove(key)
        self._swept = {key: len(batches) for key, batches in self._rounds.items()}

    def lacking(self, poll: Poll) -> list[int]:
        """How many more datagrams each segment needs."""
        ids = np.unique(_ids(self._rounds.get(_key(poll), [])))
        return [
            max(0, needed - int(_in_segment(ids, n, poll).sum()))
            for n, needed in enumerate(needed_for(poll))
        ]

    def open(self, poll: Poll) -> tuple[Round | Plain, memoryview] | list[int]:
        """The round, or what is still lacking. Raises ProtocolError if the seal does not hold."""
        if any(lacking := self.lacking(poll)):
            return lacking
        batches = self._rounds[_key(poll)]
        symbols = np.concatenate([batch[:, HEADER_BYTES:] for batch in batches])
        ids, firsts = np.unique(_ids(batches), return_index=True)
        segments = []
        for n, needed in enumerate(needed_for(poll)):
            inside = _in_segment(ids, n, poll)
            segments.append(_restore(symbols, firsts[inside], ids[inside] & 0xFFFFFF, needed))
        if not all(segments):
            return [0 if segment else 1 for segment in segments]
        sealed = memoryview(b"".join(segments) if len(segments) > 1 else segments[0])[: poll.size]
        from cryptography.exceptions import InvalidTag

        try:
            plain = memoryview(self._cipher.decrypt(poll.round.to_bytes(12), sealed, self._session))
        except InvalidTag:
            raise ProtocolError("a multicast round failed authentication") from None
        end = 4 + int.from_bytes(plain[:4])
        if poll.plain:
            return unpack(plain[4:end], Plain), plain[end:]
        return unpack(plain[4:end], Round), plain[end:]

    def _remove(self, key: tuple[int, int]) -> None:
        self._bytes -= sum(map(_cost, self._rounds.pop(key, [])))


def needed_for(poll: Poll) -> list[int]:
    """The data symbols in each segment of a polled round."""
    sound = poll.symbol >= _SMALLEST_SYMBOL and poll.symbol % 8 == 0 and poll.size > 0
    if not sound or -(-poll.size // (poll.symbol * _SEGMENT_SYMBOLS)) != len(poll.sent):
        raise ProtocolError("a poll describes an impossible round")
    return _segments(poll.size, poll.symbol)


def _in_segment(ids: Ints, segment: int, poll: Poll) -> NDArray[np.bool_]:
    """Datagrams sent after the poll are left for the next one, so that none is counted twice."""
    return (ids >= segment << 24) & (ids < (segment << 24) + poll.sent[segment])


def _key(poll: Poll) -> tuple[int, int]:
    return poll.round & 0xFFFFFFFF, HEADER_BYTES + poll.symbol


def _cost(batch: Blocks) -> int:
    return batch.size + 512  # the objects around a batch, so that tiny ones are bounded too


def _ids(batches: Sequence[Blocks]) -> Ints:
    """Each datagram's segment and its number in that segment, as one integer."""
    columns = [batch[:, 12:HEADER_BYTES] for batch in batches] or [np.empty((0, 4), np.uint8)]
    return np.concatenate(columns).view(">u4").ravel().astype(np.intp)


def _restore(symbols: Blocks, places: Ints, numbers: Ints, needed: int) -> bytes | memoryview:
    """A segment's data from its symbols' places and ascending numbers, or nothing if too few."""
    if numbers[needed - 1] == needed - 1:
        in_order = (np.diff(places[:needed]) == 1).all()
        return as_bytes(symbols[places[0] :][:needed] if in_order else symbols[places[:needed]])
    if not HAS_PARITY:
        return b""
    decoder = raptorq.Decoder.with_defaults(needed * symbols.shape[1], symbols.shape[1])
    for place, number in zip(places.tolist(), numbers.tolist(), strict=True):
        if data := decoder.decode(number.to_bytes(4) + symbols[place].tobytes()):
            return bytes(data)
    return b""
