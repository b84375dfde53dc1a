import pytest

from dsp.errors import InputError
from receiver.station.file import read_station, station_text

ARRAY = "[array]\nspacing_m = [150.0, 300.0]\nfeeds = 11\n"
SITE = "[site]\nlatitude_deg = 43.8\nlongitude_deg = 25.9\nheading_deg = 180\nelevation_deg = 45\n"
FAN = '[[beam]]\nname = "fan"\nhpbw_deg = 5\nsteer_deg = [-10, -0.0, 12.5]\n'


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "station.toml").write_text(text)
        return read_station(tmp_path / "station.toml")

    return read


def test_the_site_is_optional_and_is_written_back(read):
    assert "site" not in read(ARRAY)[0].to_dict()
    station, _ = read(ARRAY + SITE)
    assert read(station_text(station))[0].site.latitude_deg == 43.8


def test_a_latitude_out_of_range_is_refused(read):
    with pytest.raises(InputError, match=r"line 5: site.latitude_deg: 143.8 .* at most 90"):
        read(ARRAY + SITE.replace("43.8", "143.8"))


def test_a_fan_has_a_beam_for_each_angle(read):
    station, _ = read(ARRAY + FAN + "[[beam]]\n")
    assert [(beam.name, beam.steer_deg, beam.hpbw_deg) for beam in station.beam] == [
        ("fan-10", -10, 5),
        ("fan+0", 0, 5),
        ("fan+12.5", 12.5, 5),
        ("main", 0, 10),
    ]
    assert read(station_text(station))[0] == station


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("hpbw_deg = 100", r"line 9: beam\[2\].hpbw_deg: 100 is past the limit"),
        ("steer_deg = [0, 95]", r"line 9: beam\[2\].steer_deg: 95 is past the limit"),
        ("steer_deg = [0, true]", r"line 9: beam\[2\].steer_deg: true and false"),
        ("steer_deg = [0, [1]]", r"line 9: beam\[2\].steer_deg: \[1\] is not a number"),
        ('target = "sun"', r"line 9: beam\[2\].target: .* Add a \[site\] table"),
        ("steer_deg = []", r"line 9: beam\[2\].steer_deg: .* Give 1 to 64"),
        ("steer_deg = [1, 1.0]", r"line 9: beam\[2\].steer_deg: an angle is listed twice"),
        ('name = "FAN+0"', r"line 9: beam\[2\].name: another beam is called 'FAN\+0'"),
        (f"steer_deg = {list(range(62))}", r"line 8: beam\[2\]: this makes 65 beams"),
    ],
)
def test_an_error_after_a_fan_names_its_own_line(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(f"{ARRAY}{FAN}[[beam]]\n{keys}\n")
