"""The pictures of `pattern`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dsp.arrays import Floats
from dsp.geometry import LENSES
from dsp.manifold.figures import decibels, outside_text
from dsp.manifold.lens import IdealLens
from dsp.methods import cosine
from receiver.procedures.pattern import curves, report
from receiver.procedures.pattern.comparison import Comparison
from receiver.procedures.pattern.study import Errors, Study
from receiver.products.plotting import BLUE, GREEN, ORANGE, PINK, RED, SKY, azimuth_figure, drawable

Style = dict[str, Any]

FLOOR_DB = -100
_LENS_STYLES = ((BLUE, "-"), (ORANGE, "--"), (GREEN, "-."))
_METHOD_COLOURS = (PINK, SKY, BLUE, ORANGE, GREEN)


def _title(study: Study) -> str:
    beam = study.beam
    return (
        f"{drawable(beam.name)}: {beam.hpbw_deg:g}° wide at {beam.steer_deg:g}°, "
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
        f"width {figures.width_deg:.3g}°, noise cost {figures.noise_cost_db:.1f} dB\n"
        f"highest lobe {report.lobe_text(figures)};  "
        f"highest sidelobe {report.sidelobe_text(figures)}",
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


def plot_weights(study: Study, path: Path) -> None:
    figure, (size, phase) = azimuth_figure(f"{_title(study)}, {study.beam.method}", 2, 1, 6)
    feeds_deg = np.array(study.model.geometry.feed_angles_deg)
    weights = study.weights.weight.reshape(LENSES, -1)
    for lens, (colour, dashes) in enumerate(_LENS_STYLES):
        label = f"A{lens + 1}: {study.figures.lens_shares[lens]:.0%} of Σ|weight|²"
        keys: Style = {"c": colour, "marker": "os^"[lens], "markersize": 4}
        size.plot(feeds_deg, np.abs(weights[lens]), ls=dashes, label=label, **keys)
        clear = np.abs(weights[lens]) > 1e-3 * np.abs(weights).max()
        phase.plot(feeds_deg[clear], np.angle(weights[lens][clear], deg=True), ls="", **keys)
    size.set(xlabel="feed (°)", ylabel="|weight|")
    size.legend()
    phase.set(xlabel="feed (°)", ylabel="phase (°)", xlim=size.get_xlim(), ylim=(-200, 200))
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


def plot_trades(comparison: Comparison, own: Study, errors: Errors, path: Path) -> None:
    figure, (methods, designs) = azimuth_figure(
        f"{_title(own)}: sidelobes against SNR cost", 1, 2, 6
    )
    erring = f"with {errors.phase_deg:g}° and {errors.gain_db:g} dB of error"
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
        ):
            levels_db = [max(getattr(point, key), FLOOR_DB) for point in points]
            designs.plot(allowed_db, levels_db, dashes, c=colour, label=label)
    designs.set(title="The designed beam", xlabel="max_snr_loss_db")
    counted = outside_text(own.figures.sidelobe_edges_deg)
    for panel in (methods, designs):
        panel.set_ylabel(f"highest sidelobe {counted} (dB, shown down to {FLOOR_DB})")
        panel.legend()
    figure.savefig(path, format="png")
