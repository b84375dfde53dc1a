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
# Controllers ignore an error of up to a few degrees. A stall so near the target counts as that.
_WIDEST_DEAD_BAND_DEG = 3.0
# How far the elevation may be moved, where the one that is read lies just beyond its limits.
_ELEVATION_SLACK_DEG = 2.0
# Hamlib's codes for a call that a model's backend lacks.
_NOT_OFFERED = ("RPRT -4", "RPRT -11")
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
        """As rotctld lists them. They are wrong if it was given an offset."""
        self.limits_certain = True
        self._elevation_limits_deg = -math.inf, math.inf
        self._elevation_deg, self._near_deg = 0.0, _NEAR_DEG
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

    def _listing(self, command: str) -> dict[str, str]:
        """Older servers give bare numbers with no last line, or nothing."""
        values = {}
        for number in range(200):
            line = self._ask(None if number else command, optional=True)
            if line == "done" or line.startswith("RPRT"):
                break
            key, *value = re.split(r"[=:]", line, maxsplit=1)
            values[key] = "".join(value).strip()
        return values

    def _read_limits(self) -> None:
        state = self._listing("\\dump_state")
        with suppress(KeyError, ValueError):
            self.limits_deg = float(state["min_az"]), float(state["max_az"])
            self._elevation_limits_deg = float(state["min_el"]), float(state["max_el"])
        if math.isfinite(self.limits_deg[0]):
            # Hamlib adds an offset to the limits that it lists, where it should subtract it. It
            # does not tell the offset, but limits that are the model's own show that there is none.
            model = self._listing("\\dump_caps")
            with suppress(KeyError, ValueError):
                own_deg = float(model["Min Azimuth"]), float(model["Max Azimuth"])
                shifted = math.dist(own_deg, self.limits_deg) > _ARRIVED_DEG
                self.limits_certain = not shifted and state.get("south_zero") != "1"

    def reaches(self, *azimuths_deg: float) -> bool:
        """Where the limits are in doubt, it is told to go to each azimuth, and stopped at once."""
        if self.limits_certain:
            return all(self.limits_deg[0] <= each <= self.limits_deg[1] for each in azimuths_deg)
        accepted = all(self._set_off(azimuth_deg) for azimuth_deg in azimuths_deg)
        self._ask("S")
        return accepted

    def _set_off(self, target_deg: float) -> bool:
        """Start to turn. Returns False if the target lies beyond the limits."""
        read_deg, (low_deg, high_deg) = self._elevation_deg, self._elevation_limits_deg
        # An elevation that rests on its limit may read a little beyond it, and is then refused.
        nearest = min(max(read_deg, low_deg), high_deg), math.ceil(read_deg), math.floor(read_deg)
        for elevation_deg in dict.fromkeys((read_deg, *nearest)):
            if abs(elevation_deg - read_deg) > _ELEVATION_SLACK_DEG:
                continue
            if (answer := self._ask(f"P {target_deg:.3f} {elevation_deg:.2f}")) == "RPRT 0":
                return True
            if answer != "RPRT -1":
                raise RunError(
                    f"{self.name} failed to turn ({answer[:40]}). Check the controller's power, "
                    "and its cable to the computer that runs rotctld.",
                    code="rotator_failed",
                )
        if abs(nearest[0] - read_deg) > _ELEVATION_SLACK_DEG:
            raise RunError(
                f"{self.name} stands at an elevation of {read_deg:g}°, beyond its limits of "
                f"{low_deg:g}° to {high_deg:g}°. Move it there, or correct min_el and max_el.",
                code="rotator_elevation",
            )
        return False

    def _angle(self, line: str) -> float:
        with suppress(ValueError):
            if math.isfinite(angle_deg := float(line)):
                return angle_deg
        if line in _NOT_OFFERED:
            raise RunError(
                f"{self.name} is of a model that cannot report its position, so nothing shows "
                "where it stands. Leave ‹rotator› out, and turn it by hand at each prompt.",
                code="rotator_blind",
            )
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
        if not self._set_off(target_deg):
            raise RunError(
                f"{self.name} refused to turn to {target_deg:g}°. Check its limits against "
                "‹from_deg›, ‹to_deg› and ‹zero_deg›.",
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
            if off_deg <= self._near_deg and now_s - gained_s > _RESTING_S:
                return at_deg
            if now_s - gained_s > STALL_S and off_deg <= _WIDEST_DEAD_BAND_DEG:
                self._note_dead_band(off_deg)
                return at_deg
            if now_s - gained_s > STALL_S:
                raise RunError(
                    f"{self.name} stalled at {at_deg:g}° on its way to {target_deg:g}°. Check for "
                    "a snagged cable, an end stop or a tripped motor.",
                    code="rotator_stalled",
                )
            last_deg = at_deg
            time.sleep(_POLL_S)

    def _note_dead_band(self, off_deg: float) -> None:
        if self._near_deg == _NEAR_DEG:
            text = (
                f"{self.name} rests {off_deg:.1f}° from its target, as a controller with a dead "
                "band does. Each point takes the angle that it reports, so finer steps add nothing."
            )
            self._report(warning("rotator_dead_band", text))
        self._near_deg = off_deg
