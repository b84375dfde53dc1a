"""A turntable, driven through Hamlib's rotctld."""

import math
import re
import socket
import time
from contextlib import suppress

from dsp.errors import InputError, RunError
from dsp.notices import Report, warning

ANSWER_S = 10.0
STALL_S = 5.0
"""A turntable that comes no nearer to its target for this long has stalled."""
# One that comes to rest this near to its target, for this long, is as near as it can get.
_NEAR_DEG, _RESTING_S = 1.0, 1.0
# rotctld reports two decimals.
_ARRIVED_DEG = 0.02
_POLL_S = 0.02
_STATE_S = 2.0
_LONGEST_LINE = 1024

Address = tuple[str, int]


def parse_address(text: str) -> Address:
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+)):(\d{1,5})", text.strip(), re.ASCII)
    if not match or not 0 < int(match[3]) < 65536:
        raise InputError(
            f"‹rotator›: {text!r} is no address. Give rotctld's HOST:PORT, such as 127.0.0.1:4533.",
            code="bad_address",
        )
    return match[1] or match[2], int(match[3])


class Rotator:
    """Use it in a `with` block, which stops the turntable however it is left.

    rotctld goes on turning after its client has gone. Angles are the turntable's own readings.
    """

    def __init__(self, address: Address, report: Report) -> None:
        self._address, self._report = address, report
        self.name = f"The turntable at {address[0]}:{address[1]}"
        self.limits_deg = -math.inf, math.inf
        self._elevation_deg = 0.0
        self._socket: socket.socket | None = None
        self._received = b""

    def __enter__(self) -> "Rotator":
        try:
            self._connect()
        except (OSError, UnicodeError) as error:
            raise RunError(
                f"{self.name} cannot be reached ({error}). Start rotctld, or correct ‹rotator›.",
                code="rotator_unreachable",
            ) from None
        try:
            self.position_deg()
            self._read_limits()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if not self._stop():
                text = f"{self.name} could not be told to stop. Stop it at its controller."
                self._report(warning("rotator_not_stopped", text))
        finally:
            self._disconnect()

    def _stop(self) -> bool:
        # The first try may find a broken connection, or the answer to an interrupted command.
        for again in (False, True):
            with suppress(OSError, RunError):
                if again:
                    self._connect()
                if self._ask("S") == "RPRT 0":
                    return True
        return False

    def _connect(self) -> None:
        self._disconnect()
        self._socket = socket.create_connection(self._address, ANSWER_S)

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._received = None, b""

    def _ask(self, command: str | None, optional: bool = False) -> str:
        """Send a command, if one is given, and return the next line of the answer.

        An `optional` line that does not come soon is returned as "done".
        """
        assert self._socket is not None
        try:
            self._socket.settimeout(_STATE_S if optional else ANSWER_S)
            if command is not None:
                self._socket.sendall(f"{command}\n".encode())
            while b"\n" not in self._received and len(self._received) < _LONGEST_LINE:
                if not (data := self._socket.recv(_LONGEST_LINE)):
                    raise ConnectionError("rotctld closed the connection")
                self._received += data
        except OSError as error:
            if (silent := isinstance(error, TimeoutError)) and optional:
                return "done"
            cause = "does not answer" if silent else "disconnected"
            text = f"{self.name} {cause} ({error}). Check rotctld, its cable and its power."
            raise RunError(text, code="rotator_lost") from None
        line, _, self._received = self._received.partition(b"\n")
        return line.decode("ascii", "replace").strip()

    def _read_limits(self) -> None:
        """Older servers give bare numbers with no last line, or nothing. They have no limits."""
        state = {}
        for number in range(100):
            line = self._ask(None if number else "\\dump_state", optional=True)
            if line == "done" or line.startswith("RPRT"):
                break
            key, _, value = line.partition("=")
            state[key] = value
        with suppress(KeyError, ValueError):
            self.limits_deg = float(state["min_az"]), float(state["max_az"])

    def _angle(self, line: str) -> float:
        with suppress(ValueError):
            if math.isfinite(angle_deg := float(line)):
                return angle_deg
        if line.startswith("RPRT"):
            raise RunError(
                f"{self.name} does not report its position ({line[:20]}). Check the controller's "
                "power, and its cable to the computer that runs rotctld."
            )
        raise RunError(
            f"{self.name} gave {line[:40]!r} for its position. Check that rotctld is on this port."
        )

    def position_deg(self) -> float:
        azimuth_deg = self._angle(self._ask("p"))
        self._elevation_deg = self._angle(self._ask(None))
        return azimuth_deg

    def turn_to(self, target_deg: float) -> float:
        """Turn, wait until it is at rest, and return its reading there. The elevation stays."""
        answer = self._ask(f"P {target_deg:.3f} {self._elevation_deg:.2f}")
        if answer != "RPRT 0":
            raise RunError(
                f"{self.name} refused to turn to {target_deg:g}° ({answer[:40]}). Check its "
                "limits against ‹from_deg›, ‹to_deg› and ‹zero_deg›.",
                code="rotator_refuses",
            )
        nearest_deg, last_deg = math.inf, math.nan
        gained_s = moved_s = time.monotonic()
        while True:
            at_deg, now_s = self.position_deg(), time.monotonic()
            # Some controllers report 0° to 360°, whatever range they take commands in.
            at_deg = target_deg + math.remainder(at_deg - target_deg, 360)
            off_deg = abs(at_deg - target_deg)
            if at_deg == last_deg and off_deg <= _ARRIVED_DEG:
                return at_deg
            if not abs(at_deg - last_deg) <= _ARRIVED_DEG:
                moved_s = now_s
            # The long way round, it moves away from its target at first.
            if off_deg < nearest_deg or (moved_s == now_s and off_deg > 90):
                nearest_deg, gained_s = off_deg, now_s
            if off_deg <= _NEAR_DEG and now_s - gained_s > _RESTING_S:
                return at_deg
            if now_s - gained_s > STALL_S:
                raise RunError(
                    f"{self.name} stalled at {at_deg:g}° on its way to {target_deg:g}°. Check for "
                    "a snagged cable, an end stop or a tripped motor.",
                    code="rotator_stalled",
                )
            last_deg = at_deg
            time.sleep(_POLL_S)
