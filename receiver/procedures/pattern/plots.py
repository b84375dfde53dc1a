"""The pictures of `pattern`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dsp.arrays import Floats
from dsp.geometry import LENSES, elevations_deg, separation_deg, unit_vectors
from dsp.manifold.figures import SIDELOBE_WIDTHS, cut_text, decibels, outside_text
from dsp.manifold.lens import IdealLens
from dsp.manifold.whole_sphere import SpherePattern
from dsp.methods import cosine
from hardware.site import Site
from receiver.procedures.pattern import curves, report
from receiver.procedures.pattern.comparison import Comparison
from receiver.procedures.pattern.study import Conditions, Study
from receiver.products.plotting import BLUE, GREEN, ORANGE, PINK, RED, SKY, azimuth_figure, drawable

Style = dict[str, Any]

FLOOR_DB = -100
_LENS_STYLES = ((BLUE, "-"), (ORANGE, "--"), (GREEN, "-."))
_METHOD_COLOURS = (PINK, SKY, BLUE, ORANGE, GREEN)


def _title(study: Study) -> str:
    beam = study.beam
    tilt = f", tilt {beam.tilt_deg:g}°" * bool(beam.tilt_deg)
    return (
        f"{drawable(beam.name)}: {beam.hpbw_deg:g}° wide at {beam.steer_deg:g}°{tilt}, "
        f"{study.model.frequency_hz / 1e6:.7g} MHz"
    )


def _main_lobe_deg(study: Study) -> tuple[float, float]:
    low_deg, high_deg = study.figures.sidelobe_edges_deg
    return max(low_deg, -90), min(high_deg, 90)


def _whole_and_main_lobe(study: Study, whole: Axes, main: Axes) -> None:
    whole.axvspan(*_main_lobe_deg(study), color="0.5", alpha=0.08, linewidth=0)
    whole.set(xlim=(-90, 90), xticks=range(-90, 91, 15), ylabel="response (dB)")
    whole.set_ylim(FLOOR_DB - 2, max(whole.dataLim.y1, 0) + 5)
    main.set(xlim=_main_lobe_deg(study), ylabel="response (voltage)")
    main.set_ylim(bottom=0)


def plot_response(study: Study, path: Path) -> None:
    figure, (whole, main) = azimuth_figure(f"{_title(study)}, {study.beam.method}", 2, 1, 8)
    ideal, fine_deg = isinstance(study.model.lens, IdealLens), study.model.fine_deg(most=3601)
    theory = curves.theory(study, fine_deg)
    between = study.model.parts(study.weights, fine_deg).sum(axis=1) if ideal else study.predicted
    lines: list[tuple[Floats, Floats, str, Style]] = [
        (
            fine_deg if ideal else study.azimuth_deg,
            decibels(between),
            "predicted, the nearest feed taking the wave" if ideal else "predicted",
            {"color": SKY, "linewidth": 1 if ideal else 3},
        )
    ]
    if theory:
        lines += [
            (fine_deg, theory["ideal_db"], "ideal lenses: sin²(πg/2)", {"color": ORANGE}),
            (fine_deg, theory["array_factor_db"], "array factor (1)", {"color": GREEN, "ls": ":"}),
        ]
    style: Style = {"marker": "o", "markersize": 3, "ls": ""} if ideal else {"linewidth": 0.7}
    measured_db = decibels(study.measured)
    lines.append((study.azimuth_deg, measured_db, "through the kernel", {"color": "k", **style}))
    for azimuth_deg, level_db, label, keys in lines:
        whole.plot(azimuth_deg, np.maximum(level_db, FLOOR_DB), label=label, **keys)
        main.plot(azimuth_deg, 10 ** (level_db / 20), **keys)
    figures = study.figures
    lobe_db = max(figures.highest_lobe_db + figures.gain_db, FLOOR_DB)
    whole.plot(figures.highest_lobe_deg, lobe_db, "o", c=RED, mfc="none", label="highest lobe")
    _whole_and_main_lobe(study, whole, main)
    whole.set_title(
        f"highest sidelobe {cut_text(study.beam.tilt_deg)}: {report.sidelobe_text(figures)}\n"
        f"width {figures.width_deg:.3g}°, noise cost {figures.noise_cost_db:.1f} dB",
        fontsize="medium",
    )
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, format="png")


def plot_delays(study: Study, path: Path) -> None:
    figure, (factor, aligned, weighting, total) = azimuth_figure(_title(study), 2, 2, 8)
    columns, own = curves.delays(study), cosine.beta(study.beam.hpbw_deg)
    azimuth_deg = columns["azimuth_deg"]
    for beta, (colour, dashes) in zip((0.5, 1.0, own), _LENS_STYLES, strict=True):
        label = f"β = {beta:.3g}" + " (this beam)" * (beta == own)
        factor.plot(
            azimuth_deg, cosine.array_factor(azimuth_deg, beta), dashes, c=colour, label=label
        )
    factor.set(title="Array factor (1)", ylabel="voltage")
    for lens, (colour, dashes) in enumerate(_LENS_STYLES, 1):
        aligned.plot(azimuth_deg, columns[f"t_a{lens}_ns"], dashes, c=colour, label=f"tA{lens}")
        total.plot(azimuth_deg, columns[f"tau_a{lens}_ns"], dashes, c=colour, label=f"τA{lens}")
    weighting.plot(azimuth_deg, columns["w_ns"], c=BLUE, label="w")
    phased = ", applied as a phase" * (study.beam.method == "cosine-wideband")
    half_ns = 1e9 / (2 * study.model.frequency_hz)
    for panel, title in (
        (aligned, "Alignment (4)–(6)"),
        (weighting, f"Weighting function (8){phased}"),
        (total, "Delays (11)–(13)"),
    ):
        panel.set(title=title, ylabel="delay (ns)")
        scales = (lambda ns: np.asarray(ns) / half_ns, lambda halves: np.asarray(halves) * half_ns)
        panel.secondary_yaxis("right", functions=scales).set_ylabel("half periods")
    for panel in (factor, aligned, weighting, total):
        panel.set(xlim=(-90, 90), xticks=range(-90, 91, 30))
        panel.legend()
    figure.savefig(path, format="png")


def _disc(side: int, across: Floats, up: Floats) -> Floats:
    """The unit vectors of a map of one hemisphere, on which angles from its middle are true."""
    apart = np.radians(np.hypot(across, up))
    scale = np.sinc(apart / np.pi) * np.pi / 180
    return np.stack([side * np.cos(apart), across * scale, up * scale], axis=-1)


def plot_sphere(study: Study, pattern: SpherePattern, site: Site | None, path: Path) -> None:
    beam, figures, axis = study.beam, study.figures, study.model.axis
    figure = Figure((13, 5), dpi=110, layout="constrained")
    figure.suptitle(
        f"{_title(study)}, {beam.method}\n"
        f"highest sidelobe {report.sphere_text(figures, beam)};  "
        f"{1 - figures.beam_efficiency:.1%} of the power in the sidelobes",
        parse_math=False,
    )
    across, up = np.meshgrid(*[np.linspace(-90, 90, 361)] * 2)
    reach_deg = min(3.5 * beam.hpbw_deg, 60)
    near = beam.steer_deg + across * reach_deg / 90, beam.tilt_deg + up * reach_deg / 90
    beyond_disc = np.hypot(across, up) > 90
    views = {
        "Around the beam": (*near, unit_vectors(*near), np.abs(near[0]) + np.abs(near[1]) > 90),
        "In front": (across, up, _disc(1, across, up), beyond_disc),
        "Behind": (across, up, _disc(-1, across, up), beyond_disc),
    }
    for panel, (title, (x, y, vectors, hidden)) in zip(
        figure.subplots(1, 3), views.items(), strict=True
    ):
        level_db = np.ma.masked_where(hidden, pattern.image_db(vectors))
        extent = x[0, 0], x[0, -1], y[0, 0], y[-1, 0]
        image = panel.imshow(
            level_db, origin="lower", extent=extent, vmin=-60, vmax=0, cmap="magma"
        )
        lines = [(separation_deg(vectors, axis) - SIDELOBE_WIDTHS * beam.hpbw_deg, SKY)]
        if site is not None:
            lines.append((elevations_deg(vectors, site.elevation_deg), GREEN))
        for values, colour in lines:
            shown = np.ma.masked_where(hidden, values)
            if shown.min() < -0.5 and shown.max() > 0.5:
                panel.contour(x, y, shown, [0], colors=colour, linewidths=1.2)
        labels = ("azimuth (°)", "tilt (°)") if x is not across else ("right (°)", "up (°)")
        panel.set(title=title, xlabel=labels[0], ylabel=labels[1])
    figure.colorbar(image, ax=figure.axes, shrink=0.7, label="against the axis (dB)")
    key = [
        Line2D([], [], c=SKY, label="where the sidelobes begin"),
        Line2D([], [], c=GREEN, label="the horizon"),
    ]
    figure.legend(handles=key[: len(lines)], loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, format="png")


def plot_bare_antennas(study: Study, path: Path) -> None:
    figure, panels = azimuth_figure("Three isotropic antennas, summed with no delays", 1, 3, 4)
    columns, (d1, d2) = curves.bare_antennas(study), study.model.geometry.spacing_m
    titles = {
        "even": "d1 = d2 = λ/2",
        "uneven": "d1 = λ/2, d2 = λ",
        "own": f"{d1:g} m and {d2:g} m at {study.model.frequency_hz / 1e6:.7g} MHz",
    }
    for panel, (name, title) in zip(panels, titles.items(), strict=True):
        panel.plot(columns["azimuth_deg"], columns[name], c=BLUE)
        panel.set(
            title=title, ylabel="voltage", xlim=(-90, 90), xticks=range(-90, 91, 30), ylim=(0, 1.05)
        )
    figure.savefig(path, format="png")


def plot_simulation(study: Study, columns: curves.Columns, path: Path) -> None:
    title = (
        f"{drawable(study.beam.name)}: the published beam at three frequencies, through the kernel"
    )
    figure, panels = azimuth_figure(title, 1, 3, 4)
    for panel, name in zip(panels, [*columns][1:], strict=True):
        panel.plot(columns["azimuth_deg"], columns[name], ".-", c=BLUE, markersize=4)
        megahertz = float(name.removesuffix("_hz")) / 1e6
        panel.set(
            title=f"{megahertz:.7g} MHz",
            ylabel="voltage",
            xlim=(-90, 90),
            xticks=range(-90, 91, 30),
        )
    figure.savefig(path, format="png")


def plot_weights(study: Study, path: Path) -> None:
    figure, (size, phase) = azimuth_figure(f"{_title(study)}, {study.beam.method}", 2, 1, 6)
    geometry = study.model.geometry
    tilted = bool(geometry.feed_tilts_deg)
    feeds_deg = np.arange(geometry.feeds) if tilted else np.array(geometry.feed_angles_deg)
    heading = "feed number" if tilted else "feed (°)"
    weights = study.weights.weight.reshape(LENSES, -1)
    for lens, (colour, dashes) in enumerate(_LENS_STYLES):
        label = f"A{lens + 1}: {study.figures.lens_shares[lens]:.0%} of Σ|weight|²"
        keys: Style = {"c": colour, "marker": "os^"[lens], "markersize": 4}
        size.plot(feeds_deg, np.abs(weights[lens]), ls=dashes, label=label, **keys)
        clear = np.abs(weights[lens]) > 1e-3 * np.abs(weights).max()
        phase.plot(feeds_deg[clear], np.angle(weights[lens][clear], deg=True), ls="", **keys)
    size.set(xlabel=heading, ylabel="|weight|")
    size.legend()
    phase.set(xlabel=heading, ylabel="phase (°)", xlim=size.get_xlim(), ylim=(-200, 200))
    phase.set_yticks(range(-180, 181, 90))
    figure.savefig(path, format="png")


def _studies(comparison: Comparison) -> list[tuple[str, Study, str]]:
    pairs = zip(comparison.methods.items(), _METHOD_COLOURS, strict=True)
    return [(label, found, c) for (label, found), c in pairs if isinstance(found, Study)]


def plot_methods(comparison: Comparison, own: Study, path: Path) -> None:
    figure, (whole, main) = azimuth_figure(
        f"{_title(own)}, by each method through the kernel", 2, 1, 8
    )
    for label, study, colour in _studies(comparison):
        designed = study.beam.method == "designed"
        keys: Style = {"c": colour, "lw": 1.4 if designed else 0.8, "zorder": 2 + designed}
        keys["ls"] = "--" if label == "cosine-wideband" else "-"
        level_db = np.maximum(decibels(study.measured) - study.figures.gain_db, FLOOR_DB)
        whole.plot(study.azimuth_deg, level_db, label=label, **keys)
        main.plot(study.azimuth_deg, 10 ** (level_db / 20), **keys)
    _whole_and_main_lobe(own, whole, main)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, format="png")


def plot_trades(comparison: Comparison, own: Study, assumed: Conditions, path: Path) -> None:
    figure, (methods, designs) = azimuth_figure(
        f"{_title(own)}: sidelobes against SNR cost", 1, 2, 6
    )
    erring = f"with {assumed.phase_deg:g}° and {assumed.gain_db:g} dB of error"
    for (label, study, colour), marker in zip(_studies(comparison), "Dvos^", strict=False):
        figures = study.figures
        for level_db, keys in (
            (figures.highest_sidelobe_db, {"label": label}),
            (figures.sidelobe_with_errors_db, {"markerfacecolor": "none"}),
        ):
            point = [figures.noise_cost_db], [max(level_db, FLOOR_DB)]
            methods.plot(*point, marker, c=colour, markersize=8)[0].set(**keys)
    methods.set(title=f"Each method (hollow: {erring})", xlabel="SNR below the matched sum (dB)")
    for kind, colour in (("smooth", BLUE), ("fringes", ORANGE)):
        points = [trade for trade in comparison.trades if trade.main_lobe == kind]
        allowed_db = [point.max_snr_loss_db for point in points]
        for key, dashes, label in (
            ("highest_sidelobe_db", ".-", kind),
            ("sidelobe_with_errors_db", ":", f"{kind}, with those errors"),
            ("sphere_sidelobe_db", "x--", f"{kind}, over the sphere"),
        )[: 2 + own.beam.over_sphere(own.model.geometry)]:
            levels_db = [max(getattr(point, key), FLOOR_DB) for point in points]
            designs.plot(allowed_db, levels_db, dashes, c=colour, label=label)
    designs.set(title="The designed beam", xlabel="max_snr_loss_db")
    counted = f"{cut_text(own.beam.tilt_deg)}, {outside_text(own.figures.sidelobe_edges_deg)}"
    for panel in (methods, designs):
        panel.set_ylabel(f"highest sidelobe {counted} (dB, down to {FLOOR_DB})")
        panel.legend()
    figure.savefig(path, format="png")
