"""What the user says about a capture's layout, and how conflicts with its header are resolved."""

from dataclasses import dataclass, replace

from dsp.errors import InputError
from hardware.captures.model.contents import Contents, check_channels, whole_frames
from hardware.captures.model.encoding import from_format
from hardware.captures.model.stores import Interleaved


@dataclass(frozen=True)
class Hints:
    format: str | None = None
    channels: int | None = None
    sample_rate_hz: float | None = None
    skip_bytes: int | None = None
    override: bool = False


def _reinterpreted(contents: Contents, hints: Hints) -> Contents | None:
    """The same bytes in the hints' format and channels, if they are one run of samples."""
    segment, *others = contents.segments
    store = segment.store
    if others or contents.changes or not isinstance(store, Interleaved):
        return None
    encoding = from_format(hints.format or "") or store.encoding
    if encoding.name == store.encoding.name:
        encoding = store.encoding
    channels = check_channels(contents.name, hints.channels or store.channels)
    warnings = [
        *contents.warnings,
        f"{contents.name}: read as {channels} × {encoding.name} because of --override, although "
        f"its header states {contents.channels} × {contents.datatype}.",
    ]
    frame_bytes = channels * encoding.sample_bytes
    length = whole_frames(contents.name, store.file.size, frame_bytes, warnings)
    segment = replace(segment, length=length, store=Interleaved(store.file, channels, encoding))
    return replace(
        contents,
        datatype=encoding.name,
        channels=channels,
        real=not encoding.complex,
        segments=[segment] if length else [],
        warnings=warnings,
        channels_origin="the option --channels" if hints.channels else contents.channels_origin,
    )


def reconcile(contents: Contents, kind: str, hints: Hints) -> Contents:
    """Refuse a --format that contradicts the header, or with --override let the options win."""
    encoding = from_format(hints.format or "")
    format_fits = (
        hints.format in (None, kind)
        or (hints.format, kind) == ("sigmf", "archive")
        or (encoding is not None and encoding.name == contents.datatype)
    )
    if format_fits and not (hints.override and hints.channels not in (None, contents.channels)):
        return contents
    if not contents.segments:
        return contents
    stated = f"{contents.name}: it is {contents.format} with"
    if not (hints.override and (format_fits or encoding)):
        raise InputError(
            f"{stated} {contents.datatype} samples, not {hints.format}. Leave out --format. If "
            "the header is wrong, add --override, or pass over it with --skip-bytes."
        )
    if (reinterpreted := _reinterpreted(contents, hints)) is None:
        raise InputError(
            f"{stated} {contents.channels} × {contents.datatype}, and --override cannot change "
            "that, because its samples are not one interleaved run. Correct its header, or read "
            "the file as raw samples with --skip-bytes and --format."
        )
    return reinterpreted
