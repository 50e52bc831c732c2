"""The server's answers to questions about the library's names. They may be made in any thread."""

from sppda.wire.bodies import Listing, Page
from sppda.wire.globs import fixed_folder
from sppda.wire.listings import Query, Row, page_of
from sppda.wire.names import composed, is_safe
from sppda_server.delivery.core import Core
from sppda_server.library.snapshot import Snapshot

_MOST_STRIPES = 20_000
_SAMPLED_FILES, _SAMPLED_STRIPES = 32, 8


def to_poll(query: Query, snapshot: Snapshot) -> bytes | None:
    """The folder that is worth scanning first, where changes are not told."""
    folder = query.folder + fixed_folder(query.glob)
    is_named = not folder or (folder.endswith(b"/") and is_safe(folder[:-1]))
    return folder[:-1] if is_named and not _is_costly(query, snapshot) else None


def _is_costly(query: Query, snapshot: Snapshot) -> bool:
    """Whether going through all that lies below the folder would cost far more than it shows."""
    is_part = query.shallow or query.glob or query.limit
    folder = composed(query.folder + fixed_folder(query.glob))
    return bool(is_part) and snapshot.folder_stripes[folder] > _MOST_STRIPES


def page(query: Query, snapshot: Snapshot, core: Core, user: int | None) -> Page:
    is_sampled = _is_costly(query, snapshot)
    most_files, most_stripes = (_SAMPLED_FILES, _SAMPLED_STRIPES) if is_sampled else (1 << 62, None)

    def row_of(name: bytes) -> Row | None:
        if not name.endswith(b"/"):
            return _file_row(name, snapshot, core, user)
        entries = filter(None, map(snapshot.files.get, snapshot.names.sample(name, most_files)))
        cached = core.cached_share(user, entries, most_stripes) if user else None
        return Row(name, snapshot.folder_sizes[composed(name)], 0, cached)

    return page_of(query, snapshot.names, row_of, is_sampled=is_sampled)


def whole_listing(query: Query, snapshot: Snapshot, core: Core, user: int | None) -> Listing:
    """For a user daemon of an earlier release."""
    listing = Listing([], [])
    for name in sorted(snapshot.names.starting_with(query.folder)):
        if row := _file_row(name, snapshot, core, user):
            listing.files.append(row[:3])
            listing.cached.extend(() if row.cached is None else [row.cached])
    return listing


def _file_row(name: bytes, snapshot: Snapshot, core: Core, user: int | None) -> Row | None:
    if (entry := snapshot.files.get(name)) is None:
        return None
    cached = core.cached_share(user, [entry]) if user else None
    return Row(name, entry.signature.size, entry.signature.told_time, cached)
