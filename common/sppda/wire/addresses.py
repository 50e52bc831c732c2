"""Addresses and rates, as people type them."""

import ipaddress
import re
from typing import NamedTuple
from urllib.parse import urlsplit

from sppda.errors import InputError


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address:
    """HOST:PORT. Without a host, loopback."""
    host, _, port = text.strip().rpartition(":")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535 or "/" in host:
        raise InputError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:8700.")
    return Address(host.strip("[]") or "127.0.0.1", int(port))


def parse_group(text: str) -> Address:
    group = parse_address(text)
    address = as_ip(group.host)
    if address is None or address.version != 4 or not address.is_multicast or not group.port:
        raise InputError(
            f"{text!r} is not an IPv4 multicast group and port, such as 239.255.87.1:8787."
        )
    return group


def parse_url(text: str) -> str:
    """A daemon's base URL. The scheme may be left out, and a bare port means loopback."""
    text = re.sub(r"^\s*:?(?=[0-9]+\s*$)", "127.0.0.1:", text)
    url = text.strip() if "://" in text else f"http://{text.strip()}"
    url = re.sub(r"^ws(s?)://", r"http\1://", url)
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        valid = False
    if not valid or parts.query or parts.fragment or re.search(r"\s", url):
        raise InputError(f"{text!r} is not a URL such as http://127.0.0.1:8700.")
    if "@" in parts.netloc:
        raise InputError("A URL cannot carry a password; set SPPDA_TOKEN instead.")
    return url.rstrip("/")


def parse_bitrate(text: str) -> float:
    """Bits a second, from the spelling of tc: 200mbit, 1.5gbit, 800k."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmg]?)(?:bit(?:/s)?)?", text.strip().lower())
    rate = float(found[1]) * 1000 ** " kmg".index(found[2] or " ") if found else 0
    if rate < 8000:
        raise InputError(f"{text!r} is not a bit rate of 8kbit or more; write it like 200mbit.")
    return float(rate)


def as_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = as_ip(host)
    return address.is_loopback if address else host.lower() == "localhost"


def is_wildcard(host: str) -> bool:
    address = as_ip(host)
    return address is not None and address.is_unspecified
