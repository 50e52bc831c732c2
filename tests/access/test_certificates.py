"""SIGHUP gives every daemon its new certificate, and drops no connection."""

import os
import signal
import ssl
from datetime import datetime

import pytest
import trustme

from sppda.wire.auth import Access
from tests.support import MIB, distinct_files, same, wait_until

FILES = distinct_files(3, 12 * MIB)


@pytest.mark.slow
def test_a_new_certificate_is_served_and_a_bad_one_is_not(network, tmp_path):
    authority, cert, key = trustme.CA(), tmp_path / "cert.pem", tmp_path / "key.pem"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    def issue(**options):
        issued = authority.issue_cert("127.0.0.1", **options)
        issued.cert_chain_pems[0].write_to_path(cert)
        issued.private_key_pem.write_to_path(key)
        return cert.read_text()

    def hang_up(words):
        """Returns the certificates that are served once each daemon has logged these words."""
        before = {node: net.log(node).count(words) for node in net.nodes}
        for pid in net.pids.values():
            os.kill(pid, signal.SIGHUP)
        wait_until(lambda: all(net.log(node).count(words) > n for node, n in before.items()))
        return {ssl.get_server_certificate(net.site.addresses[node]) for node in net.nodes}

    first = issue()
    net = network(FILES, access=Access("t", tls_cert=cert, tls_key=key, tls_ca=tmp_path / "ca.pem"))
    with net.open("user-1", "/files/f1") as reply:
        start = reply.read(MIB)
        second = issue()
        assert hang_up("reloaded the certificate") == {second} != {first}
        cert.write_text(first)
        assert hang_up("do not match. The old certificate stays") == {second}
        cert.write_text(second[:300])
        assert hang_up("unencrypted PEM. The old certificate stays") == {second}
        cert.unlink()
        assert hang_up("No such file or directory. The old certificate stays") == {second}
        issue(not_after=datetime(2020, 1, 1))
        assert hang_up("2020-01-01 00:00 UTC. The old certificate stays") == {second}
        third = issue()
        assert hang_up("reloaded the certificate") == {third}
        assert same(start + reply.read(), FILES["f1"])
    assert net.assert_delivers(FILES)["repair"] == 0
    assert all(net.metrics(node)["sppda_connections_total"] == 1 for node in net.nodes[1:])
