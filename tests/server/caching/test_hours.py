import pytest

from sppda import InputError
from sppda_server.caching.hours import ALL_DAY, parse_hours

HOUR = 3600


@pytest.mark.parametrize(
    ("text", "open_hours"),
    [
        ("01:00-03:00", [1, 2]),
        ("22:00-02:00", [0, 1, 22, 23]),
        (" 22.00 \u2013 0:00 ", [22, 23]),
        ("23:00 to 24:00", [23]),
        ("24:00-01:00", [0]),
        ("00:00-24:00", list(range(24))),
    ],
)
def test_hours_include_their_start_and_may_span_midnight(text, open_hours):
    hours = parse_hours(text)
    assert [h for h in range(24) if not hours.until_open(h * HOUR)] == open_hours
    assert parse_hours(str(hours)) == hours


@pytest.mark.parametrize(
    "text", ["", "22-6", "25:00-01:00", "01:60-02:00", "24:01-01:00", "03:00-03:00", "night"]
)
def test_other_hours_are_refused(text):
    with pytest.raises(InputError, match=repr(text)):
        parse_hours(text)


@pytest.mark.parametrize(
    ("now", "work", "takes"), [(23, 2, 2), (23, 3, 3), (23, 4, 24), (12, 1, 11), (12, 9, 59)]
)
def test_the_time_left_includes_the_pauses(now, work, takes):
    assert parse_hours("22:00-02:00").until_done(now * HOUR, work * HOUR) == takes * HOUR
    assert ALL_DAY.until_done(now * HOUR, work * HOUR) == work * HOUR
