import numpy as np
import pytest

from sppda.storage.blocks import StoredBlocks
from tests.support import random_bytes


@pytest.mark.parametrize("width", [10, 20_000])
@pytest.mark.parametrize(("first", "cut"), [(0, 0), (3, 0), (0, 4), (7, 1)])
@pytest.mark.parametrize("used", [None, [0, 3]])
def test_columns_are_read_into_any_part_of_a_matrix_with_their_padding(
    tmp_path, width, first, cut, used
):
    data = random_bytes(4 * width - 5)
    (path := tmp_path / "file").write_bytes(b"head" + data + b"the next stripe")
    expected = np.frombuffer(data + bytes(5), np.uint8).reshape(4, -1)[:, first : width - cut]
    for margin in (0, 2):
        out = np.full((4, expected.shape[1] + margin), 0xA5, np.uint8)[:, margin:]
        with path.open("rb") as file:
            stored = StoredBlocks(file.fileno(), 4, len(data), width)
            stored.read(first, used and np.array(used), out)
        assert np.array_equal(out[used or slice(None)], expected[used or slice(None)])


def test_a_file_that_was_cut_short_is_an_error(tmp_path):
    (path := tmp_path / "file").write_bytes(bytes(30))
    with path.open("rb") as file, pytest.raises(OSError, match="shorter"):
        StoredBlocks(file.fileno(), 0, 40, 10).read(2, None, np.empty((4, 3), np.uint8))
