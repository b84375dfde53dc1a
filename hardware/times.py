"""UTC as nanoseconds since 1970, to and from ISO 8601 text."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS = re.compile(r"[T ]\d\d:?\d\d:?\d\d(?:[.,](\d+))?(?:Z|[+-][\d:]+)?$")


def format_utc(time_ns: int, digits: int = 9) -> str:
    """Cut off after so many digits of the second."""
    seconds, rest = divmod(int(time_ns), 10**9)
    moment = (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=None)
    return moment.isoformat() + f".{rest:09d}"[: digits + 1].rstrip(".") + "Z"


def parse_utc(text: object, *, to_the_second: bool = False) -> int | None:
    """An ISO 8601 time, which is UTC if it names no zone, or None for anything else.

    A user who leaves out the seconds means 0. A file's stamp without them is merely vague, and
    `to_the_second` refuses it.
    """
    if not isinstance(text, str):
        return None
    # Some tools put a space before the zone, or a Z after an offset.
    text = re.sub(r" (?=[Z+-])", "", text.strip().upper())
    text = re.sub(r"([+-][\d:]+)Z$", r"\1", text)
    seconds = _SECONDS.search(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    nanoseconds = ((seconds and seconds[1]) or "")[6:9].ljust(3, "0")
    time_ns = since // timedelta(microseconds=1) * 1000 + int(nanoseconds)
    return time_ns if abs(time_ns) < 2**63 and (seconds or not to_the_second) else None
