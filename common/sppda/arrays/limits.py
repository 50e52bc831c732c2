"""Size limits. Every construction asks here before it allocates anything."""

from decimal import Decimal

from sppda.errors import InputError

MAX_USERS = 4096
MAX_CELLS = 20_000_000


def check_users(name: str, users: int) -> None:
    if users > MAX_USERS:
        raise InputError(f"{name} would have {spell(users)} users; the limit is {MAX_USERS:,}.")


def check_size(name: str, users: int, subfiles: int) -> None:
    check_users(name, users)
    if users * subfiles > MAX_CELLS:
        raise InputError(
            f"{name} would have {spell(subfiles)} rows and {users:,} columns, which is "
            f"{spell(users * subfiles)} cells; the limit is {MAX_CELLS:,}."
        )


def spell(number: int) -> str:
    """A count for people to read, even one beyond the range of a float."""
    return f"{number:,}" if number < 10**21 else f"{Decimal(number):.2e}"
