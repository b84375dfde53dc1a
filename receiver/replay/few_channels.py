"""Captures with fewer channels than the array: those that its radios serve, or one beam."""

from dataclasses import replace
from pathlib import Path

from dsp.notices import Notice, info, warning
from hardware.captures import Capture
from hardware.captures.sigmf.extension import split_part_name
from receiver.station.lens import restore_lens
from receiver.station.setup import Setup


def place_served(capture: Capture, setup: Setup) -> list[Notice]:
    """If the capture has just as many channels as the radios serve, put each in its place."""
    served, geometry = setup.served, setup.geometry
    if not 1 < capture.channels == len(served) < geometry.channels:
        return []
    capture.place(served, geometry.channels)
    capture.origins["channels"] = f"{len(served)} in the capture, placed by the station's radios"
    feeds = ", ".join(map(geometry.channel_name, served[:8])) + ", …" * (len(served) > 8)
    text = f"{capture.name}: its channels are taken in the order of the station's radios: {feeds}."
    return [info("served_channels", text, capture.name, served)]


def as_formed_beam(setup: Setup, capture: Capture) -> Setup:
    """The setup that hands channel 0 on as one beam: the capture's namesake, or else the first.

    It keeps the site, the pointing and the outer feeds, which place the beam on the sky.
    """
    station, name = setup.station, split_part_name(Path(capture.name).stem)[0]
    beam = next((beam for beam in station.beam if beam.name == name), station.beam[0])
    table = beam.model_dump(mode="json", exclude_defaults=True) | {"method": "cosine"}
    if capture.states and beam.bandwidth_hz:  # It was narrowed before it was recorded.
        table |= {"bandwidth_hz": None, "frequency_hz": None}
    angles_deg, diameter_m = setup.geometry.feed_angles_deg, station.lens.diameter_m
    outer_deg = sorted({min(angles_deg), max(angles_deg)})
    small = setup.with_tables(
        array={"spacing_m": station.array.spacing_m, "feed_angles_deg": outer_deg},
        lens={"model": "aperture", "diameter_m": diameter_m} if diameter_m else {},
        beam=[table],
        source=[],
        calibration={},
    )
    lens = restore_lens(small.station.lens, None)
    return replace(small, origin=setup.origin, lens=lens, calibration=None, formed=True)


def formed_beam_notice(capture: Capture, setup: Setup, array_channels: int) -> Notice:
    text = (
        f"{capture.name}: its one channel is taken as the beam {setup.station.beam[0].name}, "
        "already formed. It is neither steered nor calibrated."
    )
    if capture.origins["channels"] != "assumed":
        return info("formed_beam", text, capture.name)
    text += f" If it holds the feeds, interleaved, give ‹channels› {array_channels}."
    return warning("formed_beam", text, capture.name)
