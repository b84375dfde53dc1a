"""The columns that `pattern` both draws and tabulates."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dsp.arrays import Floats
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, alignment_s
from dsp.manifold.figures import decibels
from dsp.manifold.whole_sphere import SpherePattern
from dsp.methods import cosine
from receiver.procedures.pattern.comparison import Comparison
from receiver.procedures.pattern.study import Study
from receiver.procedures.pattern.sweep import sweep
from receiver.station.setup import Setup
from receiver.station.tables import TuningTable

Columns = dict[str, Any]
"""Equally long sequences, by their headings."""


def is_cosine(method: str) -> bool:
    return method.startswith("cosine")


def theory(study: Study, azimuth_deg: Floats) -> Columns:
    """The published curves: what (4)–(13) give on ideal lenses, and the array factor (1)."""
    beam = study.beam
    if not is_cosine(beam.method):
        return {}
    offset_deg = np.clip(azimuth_deg - beam.steer_deg, -90, 90)
    return {
        "ideal_db": decibels(cosine.ideal_response(azimuth_deg, beam.hpbw_deg, beam.steer_deg)),
        "array_factor_db": decibels(cosine.array_factor(offset_deg, cosine.beta(beam.hpbw_deg))),
    }


def response(study: Study) -> Columns:
    return {
        "azimuth_deg": study.azimuth_deg,
        "measured_db": decibels(study.measured),
        "predicted_db": decibels(study.predicted),
        **theory(study, study.azimuth_deg),
    }


def delays(study: Study) -> Columns:
    """(4)–(6), (8) and (11)–(13) in nanoseconds."""
    beam, spacing_m = study.beam, study.model.geometry.spacing_m
    azimuth_deg = np.union1d(
        np.linspace(-90, 90, 721),
        np.clip(np.round(beam.steer_deg + beam.hpbw_deg * np.linspace(-2, 2, 81), 9), -90, 90),
    )
    shape = study.model.frequency_hz, beam.hpbw_deg, beam.steer_deg
    aligned_ns = 1e9 * alignment_s(spacing_m, azimuth_deg)
    total_ns = 1e9 * cosine.delays_s(spacing_m, azimuth_deg, *shape)
    return {
        "azimuth_deg": azimuth_deg,
        **{f"t_a{lens + 1}_ns": aligned_ns[lens] for lens in range(LENSES)},
        "w_ns": 1e9 * cosine.weighting_s(azimuth_deg, *shape),
        **{f"tau_a{lens + 1}_ns": total_ns[lens] for lens in range(LENSES)},
    }


def weights(study: Study) -> Columns:
    geometry = study.model.geometry
    return {
        "channel": range(geometry.channels),
        "lens": [f"A{channel // geometry.feeds + 1}" for channel in range(geometry.channels)],
        "feed_deg": geometry.feed_angles_deg * LENSES,
        "delay_ns": 1e9 * study.weights.delay_s,
        "weight_real": study.weights.weight.real,
        "weight_imag": study.weights.weight.imag,
        "feed_tilt_deg": np.tile(geometry.tilts_deg, LENSES),
    }


def sphere(pattern: SpherePattern) -> Columns:
    """Each point stands for its `share` of the sphere."""
    azimuth_deg, tilt_deg = pattern.grid.directions_deg
    return {
        "azimuth_deg": (azimuth_deg + 180) % 360 - 180,
        "tilt_deg": tilt_deg,
        "level_db": decibels(pattern.level / (pattern.on_axis or 1)),
        "share": pattern.grid.shares,
    }


def bare_antennas(study: Study) -> Columns:
    """The paper's figure 2: the sum of three isotropic antennas, and the same at this spacing."""
    azimuth_deg, model = np.linspace(-90, 90, 1441), study.model
    own = model.geometry.lens_x_m * model.frequency_hz / SPEED_OF_LIGHT_M_S
    columns: Columns = {"azimuth_deg": azimuth_deg}
    for name, wavelengths in (("even", [0, 0.5, 1]), ("uneven", [0, 0.5, 1.5]), ("own", own)):
        turns = np.outer(np.sin(np.radians(azimuth_deg)), wavelengths)
        columns[name] = np.abs(np.exp(2j * np.pi * turns).mean(axis=1))
    return columns


def simulation(setup: Setup, study: Study) -> Columns:
    """The paper's figure 10: the beam made for three frequencies, each through the kernel."""
    columns: Columns = {"azimuth_deg": study.azimuth_deg}
    beam, rate_hz = study.beam, setup.tuning.sample_rate_hz
    for frequency_hz in (factor * study.model.frequency_hz for factor in (0.3, 1, 3)):
        tuning = TuningTable.model_construct(center_hz=frequency_hz, sample_rate_hz=rate_hz)
        station = setup.station.model_copy(update={"tuning": tuning, "source": ()})
        given = cosine.cosine_weights(setup.geometry, frequency_hz, beam.hpbw_deg, beam.steer_deg)
        swept = sweep(
            Setup(station, setup.origin, setup.lens), given, study.azimuth_deg, frequency_hz
        )
        columns[f"{frequency_hz:.10g}_hz"] = np.abs(swept)
    return columns


def _columns(rows: list[dict[str, Any]], heading_if_empty: str) -> Columns:
    return {key: [row[key] for row in rows] for key in (rows[0] if rows else [heading_if_empty])}


def methods(comparison: Comparison) -> Columns:
    rows = []
    for label, found in comparison.methods.items():
        if isinstance(found, Study):
            row: dict[str, Any] = {"method": label, **asdict(found.figures)}
            shares = enumerate(row.pop("lens_shares"), 1)
            del row["nulls_db"]
            lobe = {key: row.pop(key) for key in ("highest_lobe_db", "highest_lobe_deg")}
            for name in ("sidelobe", "main_lobe"):
                low, high = row.pop(f"{name}_edges_deg")
                lobe |= {f"{name}_low_edge_deg": low, f"{name}_high_edge_deg": high}
            row["sphere_sidelobe_deg"], row["sphere_sidelobe_tilt_deg"] = row["sphere_sidelobe_deg"]
            sphere = {key: row.pop(key) for key in [*row][[*row].index("sphere_sidelobe_db") :]}
            rows.append(row | {f"share_a{lens}": share for lens, share in shares} | lobe | sphere)
    return _columns(rows, "method")


def trades(comparison: Comparison) -> Columns:
    return _columns([asdict(trade) for trade in comparison.trades], "main_lobe")
