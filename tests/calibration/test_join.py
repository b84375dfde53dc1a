import numpy as np
import pytest

from calibration.channel import FixedPath
from calibration.join import UNTIED, changes, join
from tests.calibration.signals import calibration_of

NOT = "uncalibrated"
BASE = calibration_of([(0, 0, 0), (2, 170, 1), (5, 10, 0), NOT, NOT])


def test_a_group_is_tied_on_through_its_reference():
    joined = join(BASE, calibration_of([NOT, (0, 0, 0), NOT, (1.5, 20, -3), "dead"], reference=1))
    assert joined.channels[:3] == BASE.channels[:3]
    assert joined.channels[3].values == pytest.approx([3.5, -170, -2])
    assert joined.channels[3].phase_sigma_deg == pytest.approx(0.1 * 2**0.5, abs=1e-5)
    assert joined.channels[3].relative_error == pytest.approx(0.002 * 3**0.5, abs=1e-7)
    assert (joined.reference, joined.dead) == (0, (4,))


def test_groups_may_be_measured_through_different_splitters():
    """The channels have no errors, so all that was measured is each splitter's own."""

    def ports(*phases_deg):
        return tuple(FixedPath(k, "noise", 0, phase, 0, 0) for k, phase in phases_deg)

    first = calibration_of([(0, 0, 0), (0, 7, 0), NOT], fixed_paths=ports((0, 3), (1, 10)))
    second = calibration_of([NOT, (0, 0, 0), (0, 30, 0)], 1, fixed_paths=ports((1, 20), (2, 50)))
    _, factor = join(first, second).corrections(first.tuning)
    assert factor / factor[0] == pytest.approx([1, 1, 1])


def test_a_reference_that_has_died_is_replaced():
    joined = join(BASE, calibration_of(["dead", (0, 0, 0), NOT, (1, 1, 1), NOT], reference=1))
    assert (joined.reference, joined.dead) == (1, (0,))
    values = np.array([channel.values for channel in joined.channels[1:4]])
    assert values == pytest.approx(np.array([(0, 0, 0), (3, -160, -1), (1, 1, 1)]))


def test_channels_that_nothing_ties_on_say_so():
    joined = join(BASE, calibration_of([NOT, NOT, NOT, (0, 0, 0), (1, 2, 3)], reference=3))
    assert [channel.note for channel in joined.channels] == ["", "", "", UNTIED, UNTIED]


@pytest.mark.parametrize(
    ("now", "reference", "moved"),
    [
        ([(0, 0, 0), (2.001, 170.2, 1.02), (5, 10, 0), (9, 9, 9), NOT], 0, []),
        ([(-2, -170, -1), (0, 0, 0), (3, -160, -1), NOT, NOT], 1, []),
        ([(0, 0, 0), (2, -178, 1), (5, 10, 0), NOT, NOT], 0, [1]),
        ([(0, 0, 0), (3, 170, 1), (6, 10, 0), NOT, NOT], 0, [0]),
    ],
)
def test_changes_name_the_channel_that_moved(now, reference, moved):
    found = changes(BASE, calibration_of(now, reference))
    assert [k for k, change in found.items() if change.matters] == moved
