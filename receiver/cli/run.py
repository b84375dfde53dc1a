from receiver.cli import options
from receiver.cli import output_options as outputs


def run(
    station: options.StationName,
    duration_s: options.Duration = None,
    calibration: options.CalibrationPath = None,
    out: options.OutFolder = None,
    record: outputs.Record = False,
    no_iq: outputs.NoIq = False,
    split_mb: outputs.SplitSize = None,
    split_s: outputs.SplitTime = None,
    integrate_s: outputs.Integrate = None,
    bins: outputs.Bins = 1024,
    zmq: outputs.Zmq = None,
    bearings: outputs.Bearings = None,
    emitters: outputs.Emitters = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Receive without the window, until --duration or Ctrl-C."""
    from receiver.cli.progress import Reporter
    from receiver.cli.receiving import receive
    from receiver.observation.delivery import OutputOptions
    from receiver.observation.reception import Reception
    from receiver.station.setup import load_setup

    wanted = OutputOptions(
        out,
        record,
        not no_iq,
        overwrite,
        split_mb,
        split_s,
        integrate_s,
        bins,
        zmq,
        bearings,
        emitters,
    )
    receive(Reception(load_setup(station, calibration), Reporter(), duration_s), wanted, as_json)
