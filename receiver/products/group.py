"""Opens the products that the options ask for, all or none, and closes them together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from dsp.notices import Notice, info, warning
from hardware.source import StreamInfo
from receiver.products import Product
from receiver.products.files import check_free
from receiver.products.folder import leftovers, locked, set_aside
from receiver.products.options import ProductOptions
from receiver.products.recording import Recording
from receiver.products.spectra.product import Spectra
from receiver.station.setup import Setup


def _kinds(options: ProductOptions, detect: bool, recording: bool) -> Iterator[type[Product]]:
    """Those that may still be refused as they open come first, before a file is replaced."""
    if options.zmq is not None:
        from receiver.products.publisher import Publisher

        yield Publisher
    if options.bearings is not None:
        from receiver.products.bearings.product import Bearings

        yield Bearings
    if options.out is not None and (options.iq or options.record or recording):
        yield Recording
    if options.out is not None and options.integrate_s is not None:
        yield Spectra
    if options.visibilities:
        from receiver.products.visibilities.product import Visibilities

        yield Visibilities
    if detect:  # which is refused, if at all, as its files are planned
        from receiver.products.detections.product import Detections

        yield Detections


def _clear_leftovers(options: ProductOptions, kept: list[Path]) -> list[Notice]:
    """An earlier run's feeds beside this run's beams would be taken for this run's."""
    if options.out is None or not (found := leftovers(options.out, kept)):
        return []
    names = ", ".join(path.name for path in found[:4]) + ", …" * (len(found) > 4)
    if options.overwrite:
        text = f"An earlier run's files ({names}) were moved to {set_aside(found)}."
        return [info("earlier_files_moved", text, "out")]
    text = (
        f"{options.out} also holds an earlier run's files ({names}). "
        "‹overwrite› moves them into a subfolder."
    )
    return [warning("earlier_files_kept", text, "out")]


class ProductGroup:
    """The products of one set of options. It holds their folder until it is closed."""

    def __init__(
        self,
        options: ProductOptions,
        setup: Setup,
        stream: StreamInfo,
        inputs: Sequence[Path],
        detect: bool = False,
        recording: bool = False,
    ) -> None:
        """`inputs` are the files that are being read, which are neither replaced nor moved.

        With `detect`, the echoes of the station's `[radar]` are among the products. With
        `recording`, so is a `Recording`, even if the options leave it no samples to write.
        """
        self.products: list[Product] = []
        kinds = list(_kinds(options, detect, recording))
        for key in (kind.every_sample_for for kind in kinds):
            if key and stream.links:
                stream.links.require_every_sample(key, len(setup.station.beam))
        with ExitStack() as stack:
            self._folder = options.out and stack.enter_context(locked(options.out))
            planned = [path for kind in kinds for path in kind.planned(options, setup, stream)]
            for path in planned:
                check_free(path, options.overwrite, inputs)
            for kind in kinds:
                open_product: Callable[..., Product] = kind
                self.products.append(open_product(options, setup, stream))
                stack.callback(self.products[-1].close)
            self.notices = _clear_leftovers(options, [*inputs, *self.paths])
            self._cleanup = stack.pop_all()
        self.notices += [notice for each in self.products for notice in each.opening_notices]

    @property
    def paths(self) -> list[Path]:
        """The files that exist, under the folder's present name."""
        written = [path for product in self.products for path in product.paths]
        return self._folder.existing(written) if self._folder else []

    def close(self) -> None:
        self._cleanup.close()
