"""Names for the array types that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Ints = NDArray[np.int64]
Singles = NDArray[np.float32]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Iq = NDArray[np.complex64]

Samples = NDArray[Any]
"""complex64 (channel, sample) or int16 (channel, sample, I/Q).

In memory they may be planar, or interleaved and seen through a transposed view.
"""


def as_iq(samples: Samples, scale: float = 1.0) -> Iq:
    """Return `samples` times `scale` as complex64 (channel, sample), copying only if needed."""
    if samples.dtype == np.int16:
        if samples.strides[1] != 4 and samples.strides[2] == 2:
            # numpy gathers whole pairs several times faster than it steps through each one.
            samples = samples.view(np.int32).copy(order="C").view(np.int16)
        pairs = np.multiply(samples, np.float32(scale), dtype=np.float32, order="C")
        return pairs.view(np.complex64)[..., 0]
    return samples if scale == 1.0 else np.asarray(samples * np.float32(scale))
