import asyncio

import aiohttp

from sppda.daemon import failed_attempts, guard, web
from sppda.daemon.failed_attempts import FailedAttempts
from sppda.wire.addresses import Address
from sppda.wire.auth import Access, bearer


def test_refusals_wait_longer_up_to_a_second_and_few_are_logged():
    failed = FailedAttempts()
    penalties = [failed.add("a", n / 8) for n in range(200)]
    assert [one.seconds for one in penalties[:9]] == [0, 0, 0, 0.1, 0.2, 0.4, 0.8, 1, 1]
    assert [one.attempts for one in penalties if one.is_logged] == [1, 2, 3, 83, 163]
    assert failed.add("b", 30) == failed.add("a", 100) == (0, 1, True)


def test_the_oldest_of_many_addresses_are_forgotten():
    failed = FailedAttempts()
    for n in range(5000):
        failed.add(str(n), 0)
    assert (failed.add("4999", 0).attempts, failed.add("0", 0).attempts) == (2, 1)


async def test_guesses_wait_while_the_right_token_passes_from_the_same_address(monkeypatch, caplog):
    monkeypatch.setattr(failed_attempts, "_FIRST_SECONDS", 600)
    monkeypatch.setattr(failed_attempts, "_MOST_SECONDS", 600)
    monkeypatch.setattr(guard, "_MOST_WAITING", 5)
    access = Access("right")
    async with (
        web.serve(web.new_app(access, list), Address("127.0.0.1", 0), access) as url,
        aiohttp.ClientSession() as http,
        asyncio.timeout(60),
    ):

        async def ask(token):
            async with http.get(f"{url}/metrics", headers=bearer(token)) as reply:
                return reply.status

        assert [await ask(token) for token in ["", "", "", "", "a", "b", "c"]] == [401] * 7
        guesses = [asyncio.create_task(ask(f"guess-{n}")) for n in range(6)]
        # One more than may wait is answered at once, so that guesses cannot hold every connection.
        _, waiting = await asyncio.wait(guesses, return_when=asyncio.FIRST_COMPLETED)
        assert (await ask("right"), await ask("")) == (200, 401)
        assert sum(guess.cancel() for guess in waiting) == 5
    assert caplog.text.count("refused a wrong token, from 127.0.0.1") == 3
    assert "guess-" not in caplog.text
