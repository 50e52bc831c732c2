"""The driver's verdicts, on a network of plain processes."""

import dataclasses

import pytest

from sppda import SppdaError
from sppda_client.get import fetcher
from sppda_lab.compose.driver import drive
from tests.support import distinct_files


def test_the_driver_fails_with_code_1_unless_every_byte_is_right(network, monkeypatch, capsys):
    net = network(distinct_files(3, 60_000))
    net.site.deployment = dataclasses.replace(
        net.site.deployment, library=None
    )  # as in its container
    drive(net.site)
    assert capsys.readouterr().out.count("verified") == 3

    read, flipped = fetcher._read, []

    async def flip_one_bit(reply):
        data = await read(reply)
        if data and not flipped:
            flipped.append(True)
            return bytes([data[0] ^ 1]) + data[1:]
        return data

    monkeypatch.setattr(fetcher, "_read", flip_one_bit)
    with pytest.raises(SppdaError, match="Not every user") as failure:
        drive(net.site)
    report = capsys.readouterr().out
    assert (failure.value.exit_code, report.count("verified")) == (1, 2)
    assert "digest" in report and "match the library" not in report

    net.site.deployment = dataclasses.replace(net.site.deployment, demands=("1=absent",))
    with pytest.raises(SppdaError, match="absent is not in the library") as failure:
        drive(net.site)
    assert failure.value.exit_code == 1

    net.site.deployment = dataclasses.replace(net.site.deployment, demands=())
    for path in net.library.iterdir():
        path.unlink()
    with pytest.raises(SppdaError, match="holds no files"):
        drive(net.site)
