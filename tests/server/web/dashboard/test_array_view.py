"""What the page is told about an array, against the array's own account of its caches."""

import pytest

from sppda import SPPDA, man, product
from sppda.coding.layout import Layout
from sppda_server.web.dashboard.array_view import HELPER_STAR, ArrayView
from tests.server.web.dashboard.example import EXAMPLE

ARRAYS = [
    EXAMPLE,
    SPPDA(EXAMPLE, (3, 0, 2), 1),
    product(man(3, 1), man(4, 2), (4, 2, 1)),
]


@pytest.mark.parametrize("array", ARRAYS)
def test_stars_are_split_as_the_caches_are(array):
    cells = ArrayView(Layout(array)).window(1, 1, 128, 128)
    for user, column in enumerate(zip(*cells, strict=True), 1):
        helper_rows = tuple(row for row, value in enumerate(column, 1) if value == HELPER_STAR)
        private_rows = tuple(row for row, value in enumerate(column, 1) if value == 0)
        assert helper_rows == array.helper_cache(array.helper_of(user))
        assert private_rows == array.private_cache(user)
    assert [[max(value, 0) for value in row] for row in cells] == array.cells.tolist()


def test_a_window_is_cut_off_at_the_edges():
    assert ArrayView(Layout(EXAMPLE)).window(5, 3, 9, 2) == [[3, HELPER_STAR], [0, HELPER_STAR]]


@pytest.mark.parametrize("array", ARRAYS)
def test_every_other_term_is_cancelled_by_the_cache_that_holds_it(array):
    view = ArrayView(Layout(array))
    for number in range(1, array.packets + 1):
        packet = view.packet(number)
        assert len(packet["terms"]) == (array.cells == number).sum()
        for own in packet["terms"]:
            assert array.cells[own["row"] - 1, own["user"] - 1] == number
            for position, term in enumerate(packet["terms"]):
                if position in packet["helped"][own["helper"]]:
                    assert term["row"] in array.helper_cache(array.helper_of(own["user"]))
                elif term is not own:
                    assert term["row"] in array.private_cache(own["user"])
