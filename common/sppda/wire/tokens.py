"""The forms of the secrets that a server hands out, and the hashes by which they are checked.

A node shows its own token only to the server. To its helper or its relay it shows a ticket, which
is good there and nowhere else. Both have 256 bits that nobody chose, so one fast hash guards them.
The server's token may have been chosen by a person, so all that is made from it is stretched.
"""

import base64
import hashlib
import hmac
import re
import secrets

_NODE_TOKEN, _TICKET = "sppda-node-", "sppda-ticket-"
_NODE_TOKEN_FORM = re.compile(_NODE_TOKEN + "[0-9a-f]{64}")
_STRETCH_ROUNDS = 100_000
"""About 30 ms. A node spends that on each wrong token, and so does whoever guesses offline."""


def new_node_token() -> str:
    return _NODE_TOKEN + secrets.token_hex(32)


def is_node_token(secret: str) -> bool:
    return bool(_NODE_TOKEN_FORM.fullmatch(secret))


def is_ticket(secret: str) -> bool:
    return secret.startswith(_TICKET)


def ticket(key: bytes, purpose: bytes) -> str:
    """The same key and purpose always give the same ticket, so the server need store none."""
    proof = hmac.digest(key, b"ticket " + purpose, "sha256")
    return _TICKET + base64.urlsafe_b64encode(proof).decode().rstrip("=")


def hash_of(secret: str) -> bytes:
    return hashlib.sha256(secret.encode()).digest()


def stretched(token: str, salt: bytes) -> bytes:
    """The key from which tickets are made. Slow on purpose, so call it in a thread."""
    return hashlib.pbkdf2_hmac("sha256", token.encode(), salt, _STRETCH_ROUNDS)


def verifier(key: bytes) -> bytes:
    """By this a node knows the server's token. It gives away neither the token nor the key."""
    return hmac.digest(key, b"verifier", "sha256")
