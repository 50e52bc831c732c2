"""A catalogue with its lookups, run in the test's own process, and a way to hold up its reading."""

import asyncio
import contextlib
import os
import threading

from sppda.daemon.tasks import alongside
from sppda_server.library.catalogue import Catalogue
from sppda_server.library.folder import Library
from sppda_server.library.lookups import Lookups
from sppda_server.library.stripes import StripeReader
from sppda_server.library.versions import Digester


class Served:
    def __init__(self, folder, state, stripe_size):
        self.catalogue = Catalogue(Library(folder), state, stripe_size)
        self.stripes = StripeReader(self.catalogue)
        self.version = Lookups(self.catalogue, self.stripes).version

    @property
    def sizes(self):
        files = self.catalogue.snapshot.files
        return {os.fsdecode(name): entry.signature.size for name, entry in files.items()}

    def bytes_of(self, entry):
        stripes = self.catalogue.snapshot.stripes_of(entry)
        return b"".join(self.stripes.read_checked(one.digest).tobytes() for one in stripes)

    async def read(self, name):
        return self.bytes_of(await self.version(name.encode()))

    async def until(self, condition):
        """Without asking for any scan."""
        while not condition():
            await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def serving(folder, state, stripe_size=4):
    served = Served(folder, state, stripe_size)
    async with alongside(served.catalogue.run(served.stripes.follow)), asyncio.timeout(30):
        await served.catalogue.scanned.wait()
        yield served


class SlowReading:
    """The files of these names take as long to read as the test likes."""

    def __init__(self, monkeypatch, *names):
        self.allowed, self.begun, digest = threading.Event(), [], Digester._digest

        def slowly(digester, name, *arguments):
            if name.decode() in names:
                self.begun.append(name.decode())
                assert self.allowed.wait(30)
            return digest(digester, name, *arguments)

        monkeypatch.setattr(Digester, "_digest", slowly)
