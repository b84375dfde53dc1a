"""Small stations for tests, and their beams read back without our own reader."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import tomlkit

from receiver.products import Product

SMALL = {
    "array": {"spacing_m": [150.0, 300.0], "feeds": 11, "span_deg": [-20, 20]},
    "tuning": {"center_hz": 1e6, "sample_rate_hz": 200e3},
    "beam": [{"name": "main", "method": "cosine", "hpbw_deg": 10}],
}


def scene(*emitters, **keys):
    """The `source` tables of a simulator that runs as fast as it can."""
    return [{"kind": "simulated", "paced": False, "emitter": list(emitters), **keys}]


def write_station(path, **tables):
    """Write the 33-channel SMALL station with some tables replaced, or left out if None."""
    tables = SMALL | {"source": scene({"level_dbfs": 0})} | tables
    Path(path).write_text(tomlkit.dumps({k: v for k, v in tables.items() if v is not None}))
    return Path(path)


def read_beam(stem):
    """The samples and the metadata."""
    metadata = json.loads(Path(f"{stem}.sigmf-meta").read_text())
    return np.fromfile(f"{stem}.sigmf-data", "<c8"), metadata


class Collector(Product):
    """Keeps every beam's blocks, and the changes."""

    def __init__(self):
        self.blocks, self.changes = defaultdict(list), []

    def beam(self, beam, block, setup):
        self.blocks[beam.name].append(block)

    def change(self, index, label, plan):
        self.changes.append((index, label))

    def samples(self, name):
        return np.concatenate([block.samples[0] for block in self.blocks[name]])

    def indices(self, name):
        return np.concatenate([np.arange(block.start, block.stop) for block in self.blocks[name]])

    def marks(self, name):
        return [block.marks for block in self.blocks[name] for _ in range(len(block))]
