"""Only stand-in drivers are in reach, which the `bench` fixture asserts."""

import pytest

from dsp.errors import InputError, RunError
from hardware.radios.finding import find_radios
from hardware.radios.settings import SoapySettings


def test_only_the_chosen_driver_looks_and_never_on_the_whole_network(bench):
    bench.plug("lime", "L1")
    bench.plug("uhd", "B1", model="b210")
    bench.plug("uhd", "X1", model="twinrx", addr="127.0.0.1")
    found = find_radios("uhd") + find_radios("uhd", "127.0.0.1")
    assert [SoapySettings(args=radio.args).args for radio in found] == [
        "driver=uhd,type=b200,serial=B1",
        "driver=uhd,addr=127.0.0.1,serial=X1",
    ]
    assert bench.log("network") == bench.log("L1") == []


def test_a_driver_that_is_not_installed_is_told_from_one_that_finds_nothing(bench):
    assert find_radios("lime") == []
    with pytest.raises(RunError) as refusal:
        find_radios("rtlsdr")
    assert refusal.value.code == "driver_missing"


@pytest.mark.parametrize(
    ("driver", "address", "code"),
    [
        ("", "", "no_driver"),
        ("lime,driver=", "", "no_driver"),
        ("remote", "", "would_search"),
        ("plutosdr", "", "would_search"),
        ("multi", "", "driver_unfit"),
        ("lime", "127.0.0.1", "bad_address"),
        ("uhd", "127.0.0.1,addr=", "bad_address"),
    ],
)
def test_what_could_search_is_refused_before_any_driver_is_loaded(
    driver, address, code, monkeypatch
):
    monkeypatch.setattr("hardware.radios.finding.Child", lambda module: pytest.fail(module))
    with pytest.raises(InputError) as refusal:
        find_radios(driver, address)
    assert refusal.value.code == code
