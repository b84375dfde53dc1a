from receiver.cli import options
from receiver.outputs.options import OutputOptions


def run(
    station: options.StationName,
    outputs: OutputOptions,
    duration_s: options.Duration = None,
    calibration: options.CalibrationPath = None,
    as_json: options.Json = False,
) -> None:
    """Receive without the window, until --duration or Ctrl-C."""
    from receiver.cli.progress import Reporter
    from receiver.cli.receiving import receive
    from receiver.observation.opening import open_station
    from receiver.station.setup import load_setup

    setup = load_setup(station, calibration)
    receive(open_station(setup, Reporter(), duration_s), outputs, as_json)
