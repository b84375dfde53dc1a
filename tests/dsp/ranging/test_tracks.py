import numpy as np

from dsp.ranging.tracks import MOST_MISSES, Detection, Limits, Tracker

LIMITS = Limits(100.0, 0.4, 30_000.0, 50.0, 0.1)


def seen(rng, range_m, speed_m_s, azimuth_deg=0.0):
    range_m, speed_m_s = (
        range_m + rng.normal(0, 5),
        (speed_m_s + 25 + rng.normal(0, 0.02)) % 50 - 25,
    )
    return Detection(range_m, 5.0, speed_m_s, 0.02, azimuth_deg + rng.normal(0, 0.1), 0.1, 20.0)


def test_targets_that_cross_or_are_too_fast_keep_their_numbers():
    rng, tracker, numbers = np.random.default_rng(1), Tracker(LIMITS, 5.0), []
    targets = (1000, 10, 5), (1200, -10, 5), (1100, 10, -8), (5000, 62, 0)
    for step in range(200):
        found = [seen(rng, r + v * step / 10, v, azimuth) for r, v, azimuth in targets]
        order = rng.permutation(4) if step > 2 else np.arange(4)
        tracked = tracker.update(step / 10, [found[n] for n in order])
        numbers.append([tracked[n].track for n in np.argsort(order)])
    assert numbers == [[None] * 4] * 2 + [[1, 2, 3, 4]] * 198


def test_a_track_is_carried_over_misses_and_then_dropped():
    rng, tracker, numbers = np.random.default_rng(2), Tracker(LIMITS, 5.0), []
    present = [1] * 4 + [0] * MOST_MISSES + [1] + [0] * (MOST_MISSES + 1) + [1] * 3
    for step, there in enumerate(present):
        alarm = seen(rng, rng.uniform(5000, 30_000), rng.uniform(-25, 25))
        *target, alarm = tracker.update(step / 10, [seen(rng, 1000 + step, 10)] * there + [alarm])
        numbers += [each.track for each in target]
        assert alarm.track is None
    assert numbers == [None, None, 1, 1, 1, None, None, 2]
