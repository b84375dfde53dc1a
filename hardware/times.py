"""UTC as nanoseconds since 1970, to and from the text that SigMF uses."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME = re.compile(
    r"(\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d:?\d\d)(?:[.,](\d+))? ?(Z|[+-]\d\d(?::?\d\d)?Z?)?", re.ASCII
)


def format_utc(time_ns: int, digits: int = 9) -> str:
    """Cut off after so many digits of the second."""
    seconds, rest = divmod(int(time_ns), 10**9)
    moment = (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=None)
    return moment.isoformat() + f".{rest:09d}"[: digits + 1].rstrip(".") + "Z"


def parse_utc(text: object) -> int | None:
    """An ISO 8601 time, which is UTC if it names no zone, or None for anything else."""
    match = _TIME.fullmatch(text.strip().upper()) if isinstance(text, str) else None
    if not match:
        return None
    try:
        moment = datetime.fromisoformat(match[1] + ((match[3] or "").rstrip("Z") or "Z"))
    except ValueError:
        return None
    fraction = int((match[2] or "")[:9].ljust(9, "0"))
    time_ns = (moment - _EPOCH) // timedelta(seconds=1) * 10**9 + fraction
    return time_ns if abs(time_ns) < 2**63 else None
