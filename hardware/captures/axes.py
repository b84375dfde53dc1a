"""Which axis of a stored array is time."""

from dataclasses import dataclass

from dsp.errors import InputError
from hardware.captures.contents import check_channels
from hardware.captures.encoding import Encoding
from hardware.captures.files import File
from hardware.captures.stores import Interleaved, Planar, Store


@dataclass(frozen=True)
class Axes:
    channels: int
    samples: int
    planar: bool
    origin: str

    def store(self, file: File, encoding: Encoding) -> Store:
        return (Planar if self.planar else Interleaved)(file, self.channels, encoding)


def find_axes(name: str, shape: tuple[int, ...], column_major: bool, channels: int | None) -> Axes:
    """The channels lie along the axis as long as `channels`, or else along the shorter one."""
    if 0 in shape:
        raise InputError(f"{name}: its array of shape {shape} holds no samples. Save it again.")
    sizes = [size for size in shape if size != 1]
    if len(sizes) > 2 or not shape or min(shape) < 0:
        raise InputError(
            f"{name}: its array has the shape {shape}. Save complex samples with one axis for "
            "time and one for the channels."
        )
    first, second = [1, 1, *sizes][-2:]
    if first == second > 1:
        raise InputError(
            f"{name}: its array is square, {shape}, so nothing tells which axis is time. "
            "Save it with more samples than channels."
        )
    chosen = channels in (first, second) and channels != min(first, second)
    count, samples = sorted((first, second), reverse=chosen)
    origin = f"{'the option --channels and' if chosen else 'the shorter axis of'} the shape {shape}"
    planar = count > 1 and (count == first) != column_major
    return Axes(check_channels(name, count), samples, planar, origin if count > 1 else "the file")
