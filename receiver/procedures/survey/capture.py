"""Takes a survey's readings from a capture and its table of angles, in one pass."""

import math
from collections.abc import Iterator

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from dsp.notices import info, warning
from hardware.selection import UNFLAGGED
from hardware.tables.angles import AngleTable
from receiver.beams.plan import make_plan
from receiver.engine.forming import Aligner
from receiver.procedures.procedure import Context
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import Piece, PointReader, Reading, for_survey
from receiver.procedures.survey.scale import MOST_POINTS, MOST_VALUES, AngularScales
from receiver.replay.player import ReplaySource

# Channels × samples used of a whole capture, unless ‹samples› says otherwise. This sets the time.
_VALUES = 1 << 27
_USUAL_SAMPLES = 2048
_FEWEST_SAMPLES = 64
_FEWEST_STEPS = 8


def _within(table: AngleTable, duration_s: float) -> AngleTable:
    """The part of the table that lies within the capture."""
    first_s, last_s = np.clip(table.time_s[[0, -1]], 0, duration_s)
    inside = (table.time_s >= first_s) & (table.time_s <= last_s)
    time_s = np.r_[first_s, table.time_s[inside], last_s]
    ends_deg = np.interp([first_s, last_s], table.time_s, table.azimuth_deg)
    return AngleTable(time_s, np.r_[ends_deg[0], table.azimuth_deg[inside], ends_deg[1]])


def _travel_deg(table: AngleTable) -> Floats:
    return np.cumsum(np.abs(np.diff(table.azimuth_deg, prepend=table.azimuth_deg[0])))


def _windows_s(table: AngleTable, smear_deg: float, shortest_s: float) -> Floats:
    """The start and end (point, 2) of each point's samples.

    If the turntable rests at nearly all the table's angles, only the rests are used, as it does
    not move between them in a straight line. A sweep is cut into equal angles.
    """
    time_s, azimuth_deg = table.time_s, table.azimuth_deg
    firsts = np.r_[0, 1 + np.flatnonzero(np.diff(azimuth_deg))]
    rests_s = np.c_[time_s[firsts], time_s[np.r_[firsts[1:], len(time_s)] - 1]]
    rests_s = rests_s[np.ptp(rests_s, axis=1) >= shortest_s / 2]
    if len(rests_s) >= max(_FEWEST_STEPS, 0.8 * len(firsts)):
        # In order of angle, so that a choice from several passes still covers every azimuth.
        order = np.argsort(np.interp(rests_s.mean(axis=1), time_s, azimuth_deg), kind="stable")
        chosen = np.linspace(0, len(order) - 1, min(len(order), MOST_POINTS)).round().astype(int)
        return np.asarray(rests_s[np.sort(order[chosen])])
    travel_deg = _travel_deg(table)
    moving_s = np.diff(time_s)[np.diff(travel_deg) > 0].sum()
    count = max(int(min(travel_deg[-1] / smear_deg, moving_s / shortest_s, MOST_POINTS)), 1)
    cell_deg = travel_deg[-1] / count
    half_deg = (
        min(max(smear_deg, travel_deg[-1] * shortest_s / max(moving_s, 1e-300)), cell_deg) / 2
    )
    middles_deg = (np.arange(count) + 0.5) * cell_deg
    edges_deg = np.c_[middles_deg - 0.999999 * half_deg, middles_deg + 0.999999 * half_deg]
    windows_s = np.asarray(np.interp(edges_deg, travel_deg, time_s))
    return np.asarray(windows_s[np.ptp(windows_s, axis=1) >= shortest_s / 2])


def capture_pieces(source: ReplaySource, context: Context) -> Iterator[Piece]:
    """The capture's blocks with the radios' long offsets taken out, as a replay has them."""
    aligner, planned = Aligner(), None
    source.start()
    while True:
        try:
            block = source.read()
        except EOFError:
            return
        if block is None:
            continue
        context.tell(*block.notes)
        context.checkpoint()
        if source.setup is not planned:
            planned, plan = source.setup, make_plan(for_survey(source.setup), source.info.tuning)
        for aligned in aligner.process(block, plan):
            yield aligned, source.setup


def _checked(
    options: SurveyOptions, table: AngleTable, duration_s: float
) -> tuple[AngleTable, str]:
    """The table within the capture, and a warning if that leaves some of the sweep out."""
    inside = _within(table, duration_s)
    share = _travel_deg(inside)[-1] / _travel_deg(table)[-1]
    mismatch = (
        f"{options.angles}: its times run from {table.time_s[0]:.10g} s to "
        f"{table.time_s[-1]:.10g} s and the capture lasts {duration_s:.6g} s, so {1 - share:.0%} "
        "of the sweep has no samples."
    )
    if share < 0.5:
        raise InputError(
            f"{mismatch} Give the times in seconds from the capture's first sample, and check "
            "that the table belongs to this capture.",
            code="angles_beyond_capture",
        )
    return inside, mismatch if share < 0.98 else ""


def read_capture(
    source: ReplaySource,
    table: AngleTable,
    options: SurveyOptions,
    scale: AngularScales,
    reader: PointReader,
    context: Context,
) -> list[Reading]:
    capture, tuning = source.capture, source.info.tuning
    reader.listen_to(source.info)
    checks = source.setup.calibration.differences(source.info) if source.setup.calibration else []
    context.tell(info("replaying", source.describe()), *source.info.warnings, *checks)
    table, mismatch = _checked(options, table, capture.seconds_at(capture.stop))
    if mismatch:
        context.tell(warning("angles_beyond_capture", mismatch, "angles"))
    last = source.schedule.setup_at(capture.stop)
    delay_samples = last.corrections(tuning)[1]
    spread = math.ceil(np.ptp(delay_samples))
    windows_s = _windows_s(
        table, scale.smear_deg, (_FEWEST_SAMPLES + 2 * spread) / tuning.sample_rate_hz
    )
    middles_deg = np.interp(windows_s.mean(axis=1), table.time_s, table.azimuth_deg)
    windows_s = windows_s[options.includes(options.azimuth_deg(middles_deg))]
    allowed = min(_VALUES // max(len(windows_s), 1), MOST_VALUES // 8) // capture.channels
    most = (options.samples or max(allowed, _USUAL_SAMPLES)) + spread
    lateness = (delay_samples.max() + delay_samples.min()) / 2

    readings, stream = [], capture_pieces(source, context)
    piece = next(stream, None)
    for number, window_s in enumerate(windows_s):
        start, stop = map(capture.index_at, window_s)
        start += max(stop - start - most, 0) // 2
        stop, pieces = min(stop, start + most), []
        while piece is not None and piece[0].start < stop:
            block, setup = piece
            if block.stop > start:
                pieces.append((block.cut(start, stop), setup))
            if block.stop > stop:
                break
            piece = next(stream, None)
        if any(block.tuning != tuning for block, _ in pieces):
            raise InputError(
                f"{capture.name}: the receiver was retuned before {window_s[1]:g} s, within the "
                "sweep. Cut out each frequency with `luneburg export`, and join them with ‹add›.",
                code="retuned",
            )
        # The angle is that of the samples which can be used.
        spans = [(b.start, b.stop) for b, _ in pieces if len(b) and UNFLAGGED.accepts(b.marks)] or [
            (start, stop)
        ]
        indices = np.concatenate([np.arange(a, max(b, a + 1)) for a, b in spans]) + lateness
        time_s = capture.seconds_at(start) + (indices + 0.5 - start) / tuning.sample_rate_hz
        angles_deg = np.interp(time_s, table.time_s, table.azimuth_deg)
        blur = (scale.order * math.radians(angles_deg.std())) ** 2
        readings.append(reader.read(float(angles_deg.mean()), pieces, blur))
        context.progress(number + 1, len(windows_s))
    return readings
