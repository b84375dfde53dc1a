import pytest

from dsp.notices import warning
from receiver.procedures.check.places import places
from receiver.station.draft import Draft


@pytest.mark.parametrize(
    ("topic", "code", "key", "channels", "expected"),
    [
        ("levels", "clipping", None, [1, 5], [("source", 0, "gain_db"), ("source", 3, "gain_db")]),
        ("stream", "samples_lost", None, [], [("tuning", "sample_rate_hz")]),
        ("noise source", "noise_not_seen", None, [7], [("source", 0, "noise_switch")]),
        ("source", "new", "source 2 (driver=rtlsdr,serial=1001)", [], [("source", 1)]),
        ("station", "design_impossible", "beam[2].hpbw_deg", [], [("beam", 1, "hpbw_deg")]),
        ("geometry", "design_width", "main+5", [], [("beam", 0, "hpbw_deg")]),
        ("geometry", "cosine_sidelobes", "site", [], [("beam", 1, "method")]),
        ("drivers", "driver_found", None, [], []),
    ],
)
def test_a_notice_is_placed_at_the_keys_that_mend_it(topic, code, key, channels, expected):
    draft = Draft.open("kraken")
    draft.set(("beam", 0, "steer_deg"), [-5, 5])
    draft.set(("beam", 1), {"name": "site"})
    assert places(warning(code, "", key, channels), draft, topic) == expected
