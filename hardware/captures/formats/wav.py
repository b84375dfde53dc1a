"""WAV and RF64, with I and Q as a pair of channels, and the damage that recorders leave."""

import re
import struct
from dataclasses import dataclass, field, replace
from itertools import accumulate

from dsp.errors import InputError
from hardware.captures.model.contents import MIN_RATE_HZ, Contents, Segment
from hardware.captures.model.encoding import Encoding, encoding_of
from hardware.captures.model.files import CHUNK_BYTES, File
from hardware.captures.model.stores import Chunked, Interleaved, Store

_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")
_TRAILERS = re.compile(rb"LIST|id3 |ID3 |auxi|JUNK|cue |bext|iXML|PEAK|_PMX")
_UNKNOWN_SIZE = 0xFFFFFFFF
_MAX_OTHER_CHUNKS = 1000
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_WEEK_S = 7 * 86400
# A KiwiSDR's first times are left over from whoever used the receiver before.
_STALE_STAMPS = 2


@dataclass
class _Chunks:
    order: str
    first: dict[bytes, bytes] = field(default_factory=dict)
    """The beginning of the first chunk of each name."""
    data: list[tuple[int, int]] = field(default_factory=list)
    """Offset and size."""
    stamps: dict[int, float] = field(default_factory=dict)
    """The second of the GPS week at which each data chunk of a KiwiSDR begins."""


def _damaged(file: File, cause: str) -> InputError:
    return InputError(
        f"{file.name}: {cause}, so it is not a whole WAV file. Copy it again, or check its format."
    )


def _ends_in_chunks(file: File, at: int, order: str) -> bool:
    """Whether chunks, rather than samples, follow from `at` on."""
    for number in range(4):
        head = file.read(at, 8)
        if head[:4] in (b"data", b"kiwi") or (_TRAILERS.fullmatch(head[:4]) and not number):
            return True
        if len(head) < 8 or not _NAME.fullmatch(head[:4]):
            return False
        (size,) = struct.unpack(f"{order}I", head[4:])
        at += 8 + size + size % 2
        if file.size <= at <= file.size + size % 2:
            return True
    return False


def _only_zeros(file: File) -> bool:
    """It looks from the end, where a file whose length field is wrong has samples."""
    starts = reversed(range(0, file.size, CHUNK_BYTES))
    return not any(file.view(at, CHUNK_BYTES).any() for at in starts)


def _data_size(file: File, at: int, stated: int, order: str, contents: Contents) -> int:
    """The true size of the first data chunk, whose length field cannot be trusted."""
    left = file.size - at
    # Past 4 GB the field wraps around.
    for size in range(stated, left + 1, 1 << 32):
        stop = at + size + size % 2
        if (size and stop >= file.size) or _ends_in_chunks(file, stop, order):
            break
    else:
        size = left
        # Whatever the field says, a chunk of tags at the end is not samples.
        tail = max(at, file.size - (1 << 16))
        for match in _TRAILERS.finditer(data := file.read(tail, 1 << 16)):
            length = int.from_bytes(
                data[match.end() : match.end() + 4], "little" if order == "<" else "big"
            )
            if (
                0 <= len(data) - match.end() - 4 - length <= 1
                or 0 < at + stated - tail - match.start() <= 64
            ):
                size = tail + match.start() - at
                break
        if b"kiwi\x0a\0\0\0" in file.read(at, 1 << 16):
            raise _damaged(file, "the length of its first data chunk is wrong")
        # A recorder that reserves the file's space beforehand leaves zeros after the samples.
        counted = size - (size - stated) % (1 << 32)
        if 0 < counted < size and _only_zeros(file.part(at + counted, size - counted)):
            size = counted
    if size != stated:
        contents.warn(
            "wrong_length",
            f"its header states {stated:,} bytes of samples, and it holds {size:,}, which are "
            "read. The recorder was interrupted, the file was cut, or it is past 4 GB.",
        )
    return size


def _walk(file: File, contents: Contents) -> _Chunks:
    head = file.read(0, 12)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or head[8:] != b"WAVE":
        raise _damaged(file, "it does not begin with RIFF or RF64, and WAVE")
    chunks, at, others = _Chunks(">" if head[:4] == b"RIFX" else "<"), 12, 0
    while at + 8 <= file.size:
        head = file.read(at, 18)
        name, size = struct.unpack_from(f"{chunks.order}4sI", head)
        at += 8
        if name == b"data":
            if not chunks.data:
                if size == _UNKNOWN_SIZE and len(chunks.first.get(b"ds64", b"")) >= 16:
                    (size,) = struct.unpack_from("<Q", chunks.first[b"ds64"], 8)
                size = _data_size(file, at, size, chunks.order, contents)
            elif at + size > file.size and size > chunks.data[0][1]:
                raise _damaged(file, f"the chunk at byte {at - 8:,} has a wrong length")
            chunks.data.append((at, min(size, file.size - at)))
        elif name == b"kiwi" and size == 10:
            if len(head) == 18:
                seconds, nanoseconds = struct.unpack_from("<II", head, 10)
                chunks.stamps[len(chunks.data)] = seconds + nanoseconds * 1e-9
        elif not _NAME.fullmatch(name) or (chunks.stamps and not _TRAILERS.fullmatch(name)):
            if len(chunks.data) != 1 or chunks.stamps:
                raise _damaged(file, f"no chunk begins at byte {at - 8:,}")
            what = "is no chunk" if any(head[:8]) else "is padding with zeros"
            contents.warn(
                "trailing_bytes", f"what follows byte {at - 8:,} {what}, and is left out."
            )
            break
        elif (others := others + 1) > _MAX_OTHER_CHUNKS:
            raise _damaged(file, f"it has over {_MAX_OTHER_CHUNKS} chunks that are not samples")
        else:
            chunks.first.setdefault(name, file.read(at, min(size, 4096)))
        at += size + size % 2
    if (chunks.stamps or len(chunks.data) > 1) and at != file.size:
        contents.warn("cut_short", "its last chunk is cut short or damaged.")
    return chunks


def _format(file: File, chunks: _Chunks) -> tuple[Encoding, int, int]:
    """The encoding of one WAV channel, the number of them, and the sample rate."""
    body = chunks.first.get(b"fmt ", b"")
    if len(body) < 16 or not chunks.data:
        raise _damaged(file, f"it has no {'fmt' if len(body) < 16 else 'data'} chunk")
    tag, tracks, rate, _, frame, bits = struct.unpack_from(f"{chunks.order}HHIIHH", body)
    if tag == _EXTENSIBLE and len(body) >= 28:
        (tag,) = struct.unpack_from(f"{chunks.order}I", body, 24)
    width = (bits + 7) // 8
    if width not in {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}.get(tag, ()):
        raise InputError(
            f"{file.name}: its samples are of type {tag} with {bits} bits. "
            "Convert it to integers of 8 to 32 bits, or to floats."
        )
    if not tracks or frame != tracks * width:
        raise _damaged(
            file, f"{tracks} channels of {bits} bits do not make frames of {frame} bytes"
        )
    kind = "f" if tag == _FLOAT else "u" if width == 1 else "i"
    return encoding_of(kind, width, False, chunks.order), tracks, rate


def _center_hz(auxi: bytes) -> int | None:
    """The centre in an auxi chunk: in SDR Console's XML, or after SpectraVue's two times."""
    text = auxi.replace(b"\0", b"")
    if re.match(rb"\W*<[?A-Z][A-Za-z]{2}", text):
        match = re.search(rb'RadioCenterFreq="([0-9]{1,13})"', text)
        return int(match[1]) if match else None
    return int.from_bytes(auxi[32:36], "little") or None if len(auxi) >= 36 else None


def _with_gaps(whole: Segment, positions: list[int], stamps: dict[int, float]) -> list[Segment]:
    """Split a KiwiSDR's recording where its GPS times show that chunks were dropped."""
    rate_hz, segments, rest = whole.sample_rate_hz, [], [whole]
    for number in range(_STALE_STAMPS + 1, len(positions) - 1):
        before, after = stamps.get(number - 1), stamps.get(number)
        length = positions[number] - positions[number - 1]
        if not (rate_hz and before and after and length) or positions[number] == whole.length:
            continue
        lost = (after - before) % _WEEK_S * rate_hz / length - 1
        if abs(lost) < 0.5:
            continue
        *head, last = rest
        index = last.start + positions[number] - last.position
        segments += [*head, last.cut(last.start, index)]
        last = last.cut(index, last.stop)
        if abs(lost - round(lost)) < 0.1 and 0 < lost < 1000:
            rest = [replace(last, start=index + round(lost) * length)]
        else:
            rest = last.after_loss("The receiver's GPS time jumps.")
    return [segment for segment in segments + rest if segment.length]


def read_wav(file: File, channels: int | None) -> Contents:
    contents = Contents(file.name, "WAV")
    chunks = _walk(file, contents)
    encoding, tracks, rate = _format(file, chunks)
    paired = tracks % 2 == 0 and channels != tracks
    encoding = replace(encoding, complex=paired)
    contents.set_layout(encoding.name, count := tracks // 2 if paired else tracks)
    kind = "I and Q" if paired else "real samples"
    contents.origins["channels"] = f"the file's {tracks} WAV channels, as {kind}"
    frame = tracks * encoding.width
    (per_s,) = struct.unpack_from(f"{chunks.order}I", chunks.first[b"fmt "], 8)
    if per_s != rate * frame % (1 << 32):
        contents.warn(
            "values_disagree",
            f"its header states {rate:,} samples a second, which is used, and bytes a second for "
            f"{per_s / frame:,.0f}.",
        )
    if any(size % frame for _, size in chunks.data[:-1]):
        raise _damaged(file, "a data chunk ends within a sample")
    lengths = [contents.whole_frames(size, encoding) for _, size in chunks.data]
    positions = list(accumulate(lengths, initial=0))
    store: Store = Interleaved(file.part(*chunks.data[0]), count, encoding)
    if len(chunks.data) > 1:
        store = Chunked(file, count, encoding, [at for at, _ in chunks.data], positions)
    rate_hz = contents.stated_hz(rate, "the sample rate", MIN_RATE_HZ)
    center_hz = contents.stated_hz(_center_hz(chunks.first.get(b"auxi", b"")), "the auxi frequency")
    whole = Segment(0, positions[-1], store, 0, rate_hz, center_hz)
    contents.segments = _with_gaps(whole, positions, chunks.stamps)
    if rate and (stamp_s := chunks.stamps.get(_STALE_STAMPS)):
        contents.clock_ns = round((stamp_s - positions[_STALE_STAMPS] / rate) * 1e9)
    return contents
