"""Recognises feeds that share a radio through a switch, whose samples are not simultaneous."""

import numpy as np

from dsp.arrays import Samples

_GROUP = 16


def handovers(samples: Samples) -> int:
    """How often one channel's noise ends in a run of zeros just as another's begins."""
    glimpse = samples[:, ::61].reshape(len(samples), -1) != 0
    served = np.flatnonzero(glimpse.any(axis=1))
    if not len(served) or glimpse[served].mean() > 0.8:
        return 0
    groups = samples.shape[1] // _GROUP
    filled = samples[served, : groups * _GROUP] != 0
    share = filled.reshape(len(served), groups, _GROUP * filled[0, :1].size).mean(axis=2)
    on, off = share > 0.7, share == 0
    ends, begins = on[:, :-2] & off[:, 2:], off[:, :-2] & on[:, 2:]
    both = ends.any(axis=0) & begins.any(axis=0)
    return int(np.count_nonzero(both & ~np.r_[False, both[:-1]])) if len(both) else 0
