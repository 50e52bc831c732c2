from email.utils import formatdate

import pytest

from sppda_client.gateway import conditional_requests

DATE, EARLIER = "Thu, 01 Jan 1970 00:16:40 GMT", "Thu, 01 Jan 1970 00:00:01 GMT"
VERSION, NOW = conditional_requests.Version('"e"', dated=1000, since=2000), 3000


def at(seconds):
    return formatdate(seconds, usegmt=True)


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({}, (200, [(0, 10)])),
        ({"Range": "bytes=2-4"}, (206, [(2, 5)])),
        ({"Range": "bytes=2-"}, (206, [(2, 10)])),
        ({"Range": "bytes=-3"}, (206, [(7, 10)])),
        ({"Range": "bytes=-30"}, (206, [(0, 10)])),
        ({"Range": "bytes=5-99"}, (206, [(5, 10)])),
        ({"Range": "bytes=10-"}, (416, [])),
        ({"Range": "bytes=-0"}, (416, [])),
        ({"Range": "bytes=4-2"}, (200, [(0, 10)])),
        ({"Range": "bytes=0-1,4-5"}, (206, [(0, 2), (4, 6)])),
        ({"Range": "Bytes=-1, ,0-0"}, (206, [(9, 10), (0, 1)])),
        ({"Range": "bytes=0-1,40-50"}, (206, [(0, 2)])),
        ({"Range": "bytes=20-,40-50"}, (416, [])),
        ({"Range": "bytes=8-,0-4,2-5"}, (206, [(0, 6), (8, 10)])),
        ({"Range": "bytes=0-1,x"}, (200, [(0, 10)])),
        ({"Range": "bytes=2-", "If-Range": '"e"'}, (206, [(2, 10)])),
        ({"Range": "bytes=2-", "If-Range": DATE}, (206, [(2, 10)])),
        ({"Range": "bytes=2-", "If-Range": '"old"'}, (200, [(0, 10)])),
        ({"Range": "bytes=2-", "If-Range": 'W/"e"'}, (200, [(0, 10)])),
        ({"Range": "bytes=2-", "If-Range": EARLIER}, (200, [(0, 10)])),
        ({"If-None-Match": '"a", W/"e"'}, (304, [])),
        ({"If-None-Match": '"a"', "If-Modified-Since": DATE}, (200, [(0, 10)])),
        ({"If-Modified-Since": DATE}, (304, [])),
        ({"If-Modified-Since": EARLIER}, (200, [(0, 10)])),
        ({"If-Modified-Since": at(1001)}, (200, [(0, 10)])),
        ({"If-Modified-Since": at(2000)}, (200, [(0, 10)])),
        ({"If-Modified-Since": at(2001)}, (304, [])),
        ({"If-Modified-Since": at(3001)}, (200, [(0, 10)])),
        ({"If-Modified-Since": "Thu Jan  1 00:16:40 1970"}, (304, [])),
        ({"If-Modified-Since": "Thursday, 01-Jan-70 00:16:40 GMT"}, (304, [])),
        ({"If-Modified-Since": f"{DATE}, {DATE}"}, (200, [(0, 10)])),
        ({"If-None-Match": '"a,*,b"'}, (200, [(0, 10)])),
        ({"If-Match": 'W/"e"'}, (412, [])),
        ({"If-Match": '"e"', "If-Unmodified-Since": EARLIER}, (200, [(0, 10)])),
        ({"If-Unmodified-Since": DATE}, (200, [(0, 10)])),
        ({"If-Unmodified-Since": "yesterday"}, (200, [(0, 10)])),
        ({"If-Match": '"a"'}, (412, [])),
        ({"If-Match": "*"}, (200, [(0, 10)])),
        ({"If-Unmodified-Since": EARLIER}, (412, [])),
    ],
)
def test_conditions_and_ranges(headers, expected):
    status, ranges = conditional_requests.answer(headers, VERSION, 10, NOW)
    assert (status, list(ranges)) == expected


def test_the_end_of_an_empty_file_is_the_file():
    assert conditional_requests.answer({"Range": "bytes=-5"}, VERSION, 0, NOW) == (200, [])
    assert conditional_requests.answer({"Range": "bytes=0-"}, VERSION, 0, NOW).status == 416


@pytest.mark.parametrize(
    ("accept", "expected"),
    [
        ("Application/JSON", True),
        ("application/json, text/html", True),
        ("application/json; q=0", False),
        ("text/html, application/json;q=0.9", False),
        ("application/vnd.pypi.simple.v1+json, text/html; q=0.01", False),
        ("*/*", False),
    ],
)
def test_json_is_for_those_who_prefer_it(accept, expected):
    assert conditional_requests.wants_json({"Accept": accept}) == expected
