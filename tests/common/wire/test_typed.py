"""Names, addresses, sizes and tokens are parsed, or refused with our own error."""

import math
import posixpath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda import InputError
from sppda.wire import addresses, names
from sppda.wire.auth import Access, Credential, is_same
from sppda.wire.origins import is_foreign
from sppda_lab.config.units import as_delay, parse_size


@given(st.lists(st.sampled_from([b"/", b".", b"..", b"a", b"\0", b"\xff", b"\n"])).map(b"".join))
def test_a_safe_name_stays_below_its_folder_and_prints_on_one_line(name):
    if names.is_safe(name):
        assert posixpath.normpath(posixpath.join(b"/root", name)) == b"/root/" + name
    assert names.as_name(names.as_text(name)) == name
    assert names.shown(name).isprintable()


@given(st.text() | st.text("0123456789.:/[]@ httpsmbitkG-", max_size=20))
def test_typed_values_are_parsed_or_refused_in_a_sentence(text):
    parsers = (addresses.parse_address, addresses.parse_group, addresses.parse_url)
    for parse in (*parsers, addresses.parse_bitrate, parse_size):
        try:
            assert parse(text)
        except InputError as error:
            assert str(error).endswith(".")


def test_typed_values():
    assert (
        addresses.parse_address("8000") == addresses.parse_address(":8000") == ("127.0.0.1", 8000)
    )
    assert str(addresses.parse_address("[::1]:80")) == "[::1]:80"
    assert addresses.parse_url("wss://host:1/") == "https://host:1"
    assert addresses.parse_url("8702") == "http://127.0.0.1:8702"
    assert addresses.parse_bitrate("1.5Gbit") == 1.5e9
    assert [parse_size(text) for text in ("16MiB", "16M", "16 MB", "7")] == [2**24, 2**24, 16e6, 7]
    assert [as_delay(one) for one in ("600ms", " 600 MS ", ".6 sec", 0.6)] == [0.6] * 4
    assert as_delay("0") == 0


@pytest.mark.parametrize("delay", ["600", "-5ms", "4s", "soon", "", 600, math.nan])
def test_a_delay_needs_its_unit_and_a_size_that_links_have(delay):
    with pytest.raises(InputError, match="like 600ms"):
        as_delay(delay)


@given(st.text())
def test_only_the_token_is_admitted(header):
    def admits(authorization):
        return is_same(Credential.of(authorization).secret, "s3cret")

    assert not any(admits(kind + header) for kind in ("", "Bearer ", "Basic "))
    assert admits("Bearer s3cret") and admits("Basic eDpzM2NyZXQ=")
    assert Access().knows_host(f"{header}.example") is Access().knows_host(f"{header}.example:80")
    assert is_foreign({"Origin": f"http://{header}x", "Host": "127.0.0.1"})
