import numpy as np
import pytest

from dsp.errors import RunError
from tests.receiver.lens_stations import hydrogen
from tests.stations import scene

REPLAY = "replay feeds.npy --sample-rate 1e6 --center 5.8e9 --station"


@pytest.mark.parametrize("command", ["pattern", "run --duration 1", "check", REPLAY])
@pytest.mark.parametrize(("diameter_m", "told"), [(2.0, True), (0.31, False)])
def test_a_long_solution_is_announced_before_it_begins(
    luneburg, monkeypatch, command, diameter_m, told
):
    def unsolved(*_):
        raise RunError("It began.")

    monkeypatch.setattr("dsp.manifold.wave_lens._spheres", unsolved)
    np.save("feeds.npy", np.ones((45, 500), np.complex64))
    lens = {"model": "wave", "diameter_m": diameter_m}
    tuning = {"center_hz": 5.8e9, "sample_rate_hz": 1e6}
    station = hydrogen({"method": "adaptive"}, lens=lens, tuning=tuning, source=scene())
    outcome = luneburg(*command.split(), station)
    assert outcome.err.endswith("It began.\n")
    assert ("Solving the wave model for lenses 39" in outcome.out + outcome.err) == told
