"""Where a node that listens on every address is said to be."""

import socket
from urllib.parse import urlsplit

import psutil

from sppda.wire.addresses import Address, as_ip, is_wildcard


def own_url(url: str, local_host: str) -> str:
    """The node's part. 0.0.0.0 takes no IPv6 and [::] no IPv4, whichever the server is dialled by.

    Then the interface that leads to the server is named by its address of the right family.
    """
    if not is_other_family(url, local := local_host.partition("%")[0]):
        return url
    for entries in psutil.net_if_addrs().values():
        families = (socket.AF_INET, socket.AF_INET6)
        found = [as_ip(one.address.partition("%")[0]) for one in entries if one.family in families]
        for address in found if as_ip(local) in found else ():
            if address and not (address.is_link_local or is_other_family(url, str(address))):
                return _at(url, str(address))
    return url


def seen_url(url: str, remote: str) -> str:
    """The server's part: such a node is reached at the address that it dialled from."""
    return _at(url, remote) if is_wildcard(urlsplit(url).hostname or "") and as_ip(remote) else url


def is_other_family(url: str, remote: str) -> bool:
    """Whether a node listens on a wildcard that does not take this address's family."""
    listening, dialling = as_ip(urlsplit(url).hostname or ""), as_ip(remote)
    if not (listening and dialling and listening.is_unspecified):
        return False
    return listening.version != dialling.version


def _at(url: str, host: str) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=str(Address(host, parts.port))).geturl() if parts.port else url
