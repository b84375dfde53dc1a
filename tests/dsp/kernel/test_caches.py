import numpy as np
import pytest

from dsp.kernel import frequency_domain, time_domain
from dsp.kernel.beamformer import form_beams
from dsp.kernel.caches import Caches, caches
from dsp.kernel.delay_and_sum import Kernel
from dsp.kernel.jobs import Storage
from tests.dsp.kernel.test_delay_and_sum import complex_normal, random_plan
from tests.signals import error_db


def test_the_threads_of_a_core_share_its_caches_and_what_is_unknown_is_small(tmp_path):
    assert caches(tmp_path / "absent") == Caches()
    xeon = ["1 Data 48K 00,0101", "1 Instruction 32K 00,0101", "2 Unified 2048K 00,0101"]
    for number, entry in enumerate([*xeon, "3 Unified 107520K ff,ffff", "2 Unified 0K 1"]):
        (folder := tmp_path / f"index{number}").mkdir()
        for name, text in zip(
            ("level", "type", "size", "shared_cpu_map"), entry.split(), strict=True
        ):
            (folder / name).write_text(text + "\n")
    assert caches(tmp_path) == (24 << 10, 1 << 20)


@pytest.mark.parametrize(("beams", "mixed"), [(1, True), (3, True), (1, False), (9, False)])
def test_the_output_does_not_depend_on_the_caches(monkeypatch, beams, mixed):
    rng = np.random.default_rng(1)
    plan, x = random_plan(rng, beams, 70, 3, 0, 1), complex_normal(rng, 70, 9000).astype("c8")
    formed, tiles = [], set()
    for sizes in Caches(16 << 10, 128 << 10), Caches(32 << 10, 1 << 20), Caches(1 << 17, 1 << 24):
        for module in time_domain, frequency_domain:
            monkeypatch.setattr(module, "caches", lambda sizes=sizes: sizes)
        formed.append(form_beams(kernel := Kernel(*plan, mixed=mixed), x))
        (own,), planar = kernel.passes, Storage(70, 72_000, 8, False, 1.0)
        tiles.add(own._tile(planar) if mixed else frequency_domain._tile(beams, 70, 256))
    assert len(tiles) > 1
    assert all(error_db(y, formed[0]) < -120 for y in formed)
