"""Says what the user waits for while the first beams are prepared."""

from dsp.geometry import SPEED_OF_LIGHT_M_S
from dsp.manifold.wave_lens import MOST_WAVELENGTHS, WaveLens
from dsp.notices import Notice, info
from hardware.source import Tuning
from receiver.station.setup import Setup

# Across one lens. From here on, the solutions that a beam needs take some seconds.
_SLOW_WAVELENGTHS = 30


def waiting_notices(setup: Setup, tuning: Tuning, *, replay: bool = False) -> list[Notice]:
    """To be told before a plan is made. A replay leaves the simulator's lenses unsolved."""
    lens, scene = setup.lens, None if replay else setup.station.scene
    modelled_m = lens.diameter_m if isinstance(lens, WaveLens) else 0
    simulated_m = scene.array.diameter_m if scene and scene.array else 0
    wavelengths = max(modelled_m, simulated_m) * tuning.center_hz / SPEED_OF_LIGHT_M_S
    if not _SLOW_WAVELENGTHS <= wavelengths <= MOST_WAVELENGTHS:
        return []
    text = (
        f"Solving the wave model for lenses {wavelengths:.0f} wavelengths across, which takes "
        "from seconds to minutes."
    )
    return [info("solving_lenses", text)]
