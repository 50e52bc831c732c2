import asyncio
import time
from types import SimpleNamespace

from msgspec.structs import replace

from sppda.coding.layout import digest_of
from sppda.daemon.disk import Disk
from sppda.daemon.kept_manifests import KeptManifests
from sppda.wire.bodies import Lookup, Manifest, ManifestChanges
from sppda.wire.packing import pack


def small(n):
    digest = digest_of(b"%d" % n)
    return Manifest(b"pages/%05d" % n, 300, 2**60, digest, 1 << 20, digest, dates=(2**30, 2**30))


def tell(kept, forget=(), keep=()):
    changes = ManifestChanges([one.fingerprint for one in forget], list(keep))
    kept.change(pack(changes), SimpleNamespace(heard_at=time.monotonic()))


async def test_rows_are_short_and_their_pages_are_given_back(tmp_path):
    odd = [
        replace(small(0), name="cafe\u0301".encode()),
        replace(small(1), name=b"empty", size=0, stripes=b""),
        replace(small(2), name=b"long", size=2 << 20, stripes=bytes(64)),
    ]
    kept, many = KeptManifests(tmp_path, Disk()), [small(n) for n in range(2000)]
    tell(kept, keep=odd + many)
    assert set((await kept.look_up(Lookup(b"", True))).manifests) == {*odd, *many}
    assert (tmp_path / "manifests.sqlite").stat().st_size < 200 * len(many)
    tell(kept, forget=many)
    assert len(await kept.fingerprints()) == len(odd)
    assert (tmp_path / "manifests.sqlite").stat().st_size <= 5 * 4096


async def test_manifests_that_cannot_be_stored_are_served_from_memory(tmp_path):
    kept = KeptManifests(tmp_path / "no such folder", Disk())
    tell(kept, keep=[small(1), small(2)])
    tell(kept, forget=[small(2)])
    asked = [Lookup(b"pages/00001", False), Lookup(b"pages/", True), Lookup(b"pages/00002", False)]
    found = await asyncio.gather(*map(kept.look_up, asked))
    assert [one.manifests for one in found] == [[small(1)], [small(1)], []] and found[0].age < 60
