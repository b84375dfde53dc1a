"""The products that the engine feeds, which may come and go while it runs."""

import math
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from dsp.errors import InputError
from dsp.notices import Notice, Report, info, warning
from dsp.spectral.channeliser import TAPS
from hardware.source import StreamInfo
from receiver.engine.engine import Engine
from receiver.observation.commands import Record
from receiver.products import Product
from receiver.products.detections.view import RadarView
from receiver.products.group import ProductGroup
from receiver.products.options import ProductOptions
from receiver.products.recording import Recording
from receiver.products.totals import Totals
from receiver.products.visibilities.view import FringeView
from receiver.station.setup import Setup


class ActiveProducts:
    """Any thread may add or remove products. That takes effect between two blocks."""

    def __init__(self, engine: Engine, inputs: Sequence[Path], report: Report) -> None:
        self.between_blocks = threading.Lock()
        """The engine's thread holds it while it calls the products."""
        self.recording: Recording | None = None
        self.may_detect = True
        """The first products to be opened include the detections, if the station has a radar."""
        self._recorded: Recording | None = None
        """The latest one that a command began."""
        self._engine, self._inputs, self._report = engine, inputs, report
        self._all: list[Product] = []
        self._all_groups: list[ProductGroup] = []
        """Both hold those that have ended too, since the summary tells of them."""
        self._untold: list[Product] = []
        """Those whose closing notices are yet to be told."""
        self._groups: dict[Product, ProductGroup] = {}
        self._cleanup = ExitStack()
        self.attach(Totals())

    def attach(self, product: Product) -> None:
        """Feed a product from the next block on, and close it at the end."""
        self._cleanup.callback(product.close)
        self._connect([product])

    def _connect(self, products: list[Product]) -> None:
        with self.between_blocks:
            self._engine.products += tuple(products)
            self._all += products
            self._untold += products

    def open(
        self, options: ProductOptions, setup: Setup, stream: StreamInfo, recording: bool = False
    ) -> None:
        """Open all the products that `options` ask for, or none. A recording succeeds the last.

        With `recording`, they count as one even if they hold no samples.
        """
        detect = self.may_detect and setup.station.radar is not None
        group = ProductGroup(
            options, setup, stream, (*self._inputs, *setup.inputs), detect, recording
        )
        self.may_detect = False
        self._cleanup.callback(group.close)
        self._all_groups.append(group)
        self._connect(group.products)
        for notice in group.notices:
            self._report(notice)
        for product in group.products:
            if isinstance(product, Recording):
                self._groups[product] = group
                self._end_recording(successor=product)

    def record(self, command: Record, setup: Setup, stream: StreamInfo) -> None:
        if (folder := command.folder) is None:
            self._end_recording()
            return
        options = ProductOptions(folder, record=command.feeds, iq=command.beams)
        if command.spectra or command.visibilities:
            options = self._with_rows(options, command, setup, stream)
        if not (options.record or options.iq or options.integrate_s):
            text = "Nothing would be recorded. Choose the feeds, the beams or the spectra."
            raise InputError(text, code="nothing_to_record")
        self.open(options, setup, stream, recording=True)
        self._recorded = self.recording
        self._report(info("recording_begun", f"Recording to {folder}.", str(folder)))

    def _with_rows(
        self, options: ProductOptions, command: Record, setup: Setup, stream: StreamInfo
    ) -> ProductOptions:
        """By default a row lasts a second, or as long as the narrowest beam's spectrum needs."""
        if setup.station.site is None and not command.visibilities:  # which are refused
            text = "The station has no [site], so its spectra are only CSV, and cannot be reduced."
            self._report(info("spectra_without_site", text, "site"))
        elif not stream.timed:
            text = "No spectra are recorded, as the capture has no time. Open it with ‹start_utc›."
            self._report(warning("time_unknown", text, "start_utc"))
            return options
        rate_hz = min(b.output_tuning(stream.tuning).sample_rate_hz for b in setup.station.beam)
        usual_s = math.ceil(TAPS * options.bins / rate_hz)
        integrate_s = usual_s if command.integrate_s is None else command.integrate_s
        return replace(options, integrate_s=integrate_s, visibilities=command.visibilities)

    def _end_recording(self, successor: Recording | None = None) -> None:
        """The products that `record` opened end with it. Those of the run's own options go on."""
        recording, self.recording = self.recording, successor
        if recording is None:
            return
        group = self._groups.pop(recording)
        ending = group.products if recording is self._recorded else [recording]
        with self.between_blocks:
            self._engine.products = tuple(o for o in self._engine.products if o not in ending)
        (group if group.products == ending else recording).close()
        text = f"The recording in {recording.folder.path} is finished."
        notices = [notice for product in ending for notice in product.notices]
        for notice in notices or [info("recording_finished", text, str(recording.folder.path))]:
            self._report(notice)

    def fringe_view(self) -> FringeView | None:
        return next(
            filter(None, (each.fringe_view() for each in self._engine.products[::-1])), None
        )

    def radar_view(self) -> RadarView | None:
        return next(filter(None, (product.radar_view() for product in list(self._all))), None)

    @property
    def notices(self) -> list[Notice]:
        """Of the products that are being fed."""
        return [notice for product in self._engine.products for notice in product.notices]

    @property
    def faults(self) -> list[Notice]:
        """Of all the products that there have been."""
        return [notice for product in list(self._all) for notice in product.notices]

    def summary(self) -> dict[str, Any]:
        parts = [product.summary() for product in list(self._all)]
        return {key: value for part in parts for key, value in part.items()} | {
            "unrecorded_samples": max(part.get("unrecorded_samples", 0) for part in parts),
            "files": [str(path) for group in list(self._all_groups) for path in group.paths],
        }

    def lines(self) -> list[str]:
        return [line for product in self._all for line in product.lines()]

    def close(self) -> None:
        """Each product is closed even if another fails."""
        self.recording = None
        self._cleanup.close()
        products, self._untold = self._untold, []
        for product in products:
            for notice in product.closing_notices():
                self._report(notice)
