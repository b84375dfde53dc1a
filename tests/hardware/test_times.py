import calendar

import pytest

from hardware.times import format_utc, parse_utc

HALF_PAST_EIGHT_NS = calendar.timegm((2027, 1, 15, 20, 30, 0)) * 10**9


@pytest.mark.parametrize(
    ("text", "later_ns"),
    [
        ("2027-01-15T20:30Z", 0),
        (" 2027-01-15t20:30:00z ", 0),
        ("2027-01-15 20:30", 0),
        ("20270115T203000", 0),
        ("2027-W02-5T20:30", 0),
        ("2027-01-15T22:00+01:30", 0),
        ("2027-01-15 21:30:00 +0100", 0),
        ("2027-01-15T21:30:00+01:00Z", 0),
        ("2027-01-15T20", -1800 * 10**9),
        ("2027-01-15", -73_800 * 10**9),
        ("2027-01-15T20:30:00,5Z", 500_000_000),
        ("2027-01-15T20:30:00.1234567 Z", 123_456_700),
        ("2027-01-15T15:30:00.123456789123-05", 123_456_789),
    ],
)
def test_every_spelling_of_a_time_is_read(text, later_ns):
    time_ns = parse_utc(text)
    assert time_ns == HALF_PAST_EIGHT_NS + later_ns == parse_utc(format_utc(time_ns))


@pytest.mark.parametrize("text", ["", "20:30", "2027-13-15T20:30Z", "9999-01-01", "٢٠٢٧-01-15", 5])
def test_anything_else_is_no_time(text):
    assert parse_utc(text) is None


def test_a_stamp_in_a_file_needs_its_seconds():
    assert parse_utc("2027-01-15", to_the_second=True) is None
    assert parse_utc("2027-01-15T20:30+01:00", to_the_second=True) is None
    assert parse_utc("2027-01-15T20:30:00Z", to_the_second=True) == HALF_PAST_EIGHT_NS
