from dsp.errors import RunError
from receiver.cli import options
from receiver.cli.terminal import print_json, say

_DURATION_S = 2.0


def check(
    station: options.StationName,
    duration_s: options.Duration = None,
    calibration: options.CalibrationPath = None,
    as_json: options.Json = False,
) -> None:
    """Test a station's drivers, geometry, targets, radios and coherence, and this computer."""
    from receiver.procedures.check.job import check_station
    from receiver.station.setup import load_setup

    findings = []
    for finding in check_station(load_setup(station, calibration), duration_s or _DURATION_S):
        findings.append(finding)
        if not as_json:
            say(f"{finding.state:<8} {finding.topic:<13} {finding.text}")
    failed = [finding for finding in findings if finding.state == "failed"]
    if as_json:
        rows = [{"topic": f.topic, "state": f.state, "text": f.text} for f in findings]
        figures = {key: value for f in findings for key, value in f.figures.items()}
        print_json({"ok": not failed, **figures, "findings": rows})
    if failed:
        raise RunError(f"{len(failed)} of {len(findings)} checks failed. First: {failed[0].text}")
