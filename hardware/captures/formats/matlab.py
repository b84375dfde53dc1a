"""MATLAB files: choosing the variable that holds the samples, and those of rate and centre."""

import math

from dsp.errors import InputError
from hardware.captures.formats.axes import find_axes
from hardware.captures.formats.matlab_v5 import Variable, v5_variables
from hardware.captures.model.contents import Contents, Segment, stated_hz
from hardware.captures.model.files import File

_RATES = ("fs", "samplerate", "sampleratehz", "samprate", "samplingrate")
_CENTERS = ("fc", "centerhz", "centerfreq", "centerfrequency", "centrefrequency")


def _variables(file: File) -> list[Variable]:
    version = file.read(124, 4)
    if version in (b"\0\1IM", b"\1\0MI"):
        return v5_variables(file, "<" if version.endswith(b"IM") else ">")
    if version == b"\0\2IM":
        from hardware.captures.formats.matlab_v73 import v73_variables

        return v73_variables(file)
    raise InputError(
        f"{file.name}: it has no header of a MATLAB file of version 5 to 7.3. "
        "Save it again with -v7 or -v7.3."
    )


def _choose(file: File, variables: list[Variable], choice: str | None) -> Variable:
    arrays = [variable for variable in variables if math.prod(variable.shape) > 1]
    if choice:
        fitting = [variable for variable in arrays if variable.name == choice]
    else:
        fitting = [variable for variable in arrays if variable.encoding.complex] or arrays
    if len(fitting) == 1:
        return fitting[0]
    if not arrays:
        raise InputError(
            f"{file.name}: it holds no array of numbers. Save the samples as a variable of their "
            "own, outside any struct or cell."
        )
    names = ", ".join(variable.name for variable in arrays[:12])
    raise InputError(
        f"{file.name}: its arrays are {names}. "
        f"Name the one with the samples, as in {file.name}:{(fitting or arrays)[0].name}"
    )


def _scalar(
    file: File, variables: list[Variable], names: tuple[str, ...], warnings: list[str]
) -> float | None:
    found = {
        variable.value(): variable.name
        for variable in variables
        if variable.name.lower().replace("_", "") in names
        and math.prod(variable.shape) == 1
        and not variable.encoding.complex
    }
    if len(found) > 1:
        warnings.append(f"{file.name}: {' and '.join(found.values())} disagree: neither is used.")
    if len(found) != 1:
        return None
    value, name = found.popitem()
    return stated_hz(value, f"{file.name}: {name}", warnings, rate=names is _RATES)


def read_matlab(file: File, channels: int | None, choice: str | None) -> Contents:
    variables = _variables(file)
    variable = _choose(file, variables, choice)
    axes = find_axes(f"{file.name}:{variable.name}", variable.shape, True, channels)
    warnings: list[str] = []
    segment = Segment(
        0,
        axes.samples,
        variable.store(axes),
        sample_rate_hz=_scalar(file, variables, _RATES, warnings),
        center_hz=_scalar(file, variables, _CENTERS, warnings),
    )
    return Contents(
        file.name,
        "MATLAB",
        variable.encoding.name,
        axes.channels,
        not variable.encoding.complex,
        axes.segments(file.name, segment, warnings),
        warnings,
        axes.origin,
        description=f"variable {variable.name}",
    )
