import pytest
from hypothesis import given
from hypothesis import strategies as st

from sppda_client.gateway import conditions

DATE, EARLIER = "Thu, 01 Jan 1970 00:16:40 GMT", "Thu, 01 Jan 1970 00:00:01 GMT"


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({}, (200, 0, 10)),
        ({"Range": "bytes=2-4"}, (206, 2, 5)),
        ({"Range": "bytes=2-"}, (206, 2, 10)),
        ({"Range": "bytes=-3"}, (206, 7, 10)),
        ({"Range": "bytes=-30"}, (206, 0, 10)),
        ({"Range": "bytes=5-99"}, (206, 5, 10)),
        ({"Range": "bytes=10-"}, (416, 0, 0)),
        ({"Range": "bytes=-0"}, (416, 0, 0)),
        ({"Range": "bytes=4-2"}, (200, 0, 10)),
        ({"Range": "bytes=0-1,4-5"}, (200, 0, 10)),
        ({"Range": "bytes=2-", "If-Range": '"e"'}, (206, 2, 10)),
        ({"Range": "bytes=2-", "If-Range": DATE}, (206, 2, 10)),
        ({"Range": "bytes=2-", "If-Range": '"old"'}, (200, 0, 10)),
        ({"Range": "bytes=2-", "If-Range": 'W/"e"'}, (200, 0, 10)),
        ({"Range": "bytes=2-", "If-Range": EARLIER}, (200, 0, 10)),
        ({"If-None-Match": '"a", W/"e"'}, (304, 0, 0)),
        ({"If-None-Match": '"a"', "If-Modified-Since": DATE}, (200, 0, 10)),
        ({"If-Modified-Since": DATE}, (304, 0, 0)),
        ({"If-Modified-Since": EARLIER}, (200, 0, 10)),
        ({"If-Match": '"a"'}, (412, 0, 0)),
        ({"If-Match": "*"}, (200, 0, 10)),
        ({"If-Unmodified-Since": EARLIER}, (412, 0, 0)),
    ],
)
def test_conditions_and_ranges(headers, expected):
    assert conditions.answer(headers, '"e"', 1000, 10) == expected


def digits(most):
    """Of other scripts too, which Python's patterns and `int` take for digits."""
    return st.text("0123456789\u0660\u0669\u096b\uff11", max_size=most)


@given(
    st.dictionaries(
        st.sampled_from(["Range", "If-Range", "If-Match", "If-Modified-Since"]),
        st.text() | st.builds("bytes={}-{}".format, digits(40), digits(3)),
    ),
    st.integers(0, 500),
)
def test_any_headers_give_bytes_inside_the_file(headers, size):
    _, start, end = conditions.answer(headers, '"e"', 1000, size)
    assert 0 <= start <= end <= size
