"""Writers of every format that share no code with the readers, and signals to write.

Each takes a folder and complex (channel, sample) within ±1, and returns the path to open with the
options that it needs.
"""

import hashlib
import io
import json
import struct
import tarfile
import zipfile
import zlib
from functools import partial

import h5py
import numpy as np
import scipy.io
import scipy.io.wavfile

from hardware.captures import Recorder, open_capture
from hardware.source import Block, Tuning

RATE_HZ, CENTER_HZ = 200_000, 1_000_000
TUNING = Tuning(CENTER_HZ, RATE_HZ)
TUNED = {"sample_rate_hz": RATE_HZ, "center_hz": CENTER_HZ}


def noise(channels=3, samples=321, seed=0):
    parts = np.random.default_rng(seed).uniform(-0.9, 0.9, (2, channels, samples))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def samples_of(capture, *span):
    return np.concatenate([block.iq() for block in capture.blocks(*span)], axis=1)


def read(path, **options):
    """The capture and all its samples. The tuning is supplied only where the file has none."""
    capture = open_capture(path, **options)
    missing = {key: value for key, value in TUNED.items() if getattr(capture, key) is None}
    return capture, samples_of(open_capture(path, **options | missing) if missing else capture)


def numbers(x, datatype):
    """(sample, channel, I/Q), or (sample, channel), in a SigMF datatype."""
    values = np.stack([x.T.real, x.T.imag], -1) if datatype[0] == "c" else x.T.real
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    if kind != "f":
        zero = 127.5 if datatype == "cu8" else 2 ** (bits - 1) * (kind == "u")
        values = np.round(values.astype(float) * 2 ** (bits - 1) + zero)
    order = ">" if datatype.endswith("_be") else "<"
    return np.ascontiguousarray(values, f"{order}{kind}{bits // 8}")


def sigmf(folder, x, datatype="cf32_le", name="x", captures=None, data=None, **fields):
    header = {"datatype": datatype, "version": "1.2.5", "sample_rate": RATE_HZ}
    header |= {"num_channels": len(x)} | fields
    captures = [{"sample_start": 0, "frequency": CENTER_HZ}] if captures is None else captures

    def core(table):
        return {k if ":" in k else f"core:{k}": v for k, v in table.items() if v is not None}

    meta = {"global": core(header), "captures": list(map(core, captures)), "annotations": []}
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(meta, indent=1))
    data = numbers(x, datatype).tobytes() if data is None else data
    (folder / fields.get("dataset", f"{name}.sigmf-data")).write_bytes(data)
    return folder / f"{name}.sigmf-meta", {}


def hashed(folder, x):
    return sigmf(folder, x, sha512=hashlib.sha512(numbers(x, "cf32_le")).hexdigest())


def collection(folder, x):
    from sigmf import SigMFCollection

    # The names sort the other way round, so only the list can give the order.
    names = [sigmf(folder, x[[n]], name=f"s{999 - n}")[0].name for n in range(len(x))]
    SigMFCollection(names, base_path=folder).tofile(folder / "x.sigmf-collection")
    return folder / "x.sigmf-collection", {}


def archive(folder, x, packing="", inner=sigmf):
    inner(folder, x)
    members = sorted(folder.iterdir())
    path = folder / f"x.sigmf{'.' * bool(packing)}{packing}"
    if packing == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as bundle:
            for member in members:
                bundle.writestr(zipfile.ZipInfo(f"x/{member.name}"), member.read_bytes(), 8)
    else:
        with tarfile.open(path, f"w:{packing}") as tar:
            for member in members:
                entry = tarfile.TarInfo(f"x/{member.name}")
                entry.size = member.stat().st_size
                tar.addfile(entry, io.BytesIO(member.read_bytes()))
    for member in members:
        member.unlink()
    return path, {}


def recorded(folder, x):
    part_bytes = x.nbytes // 2
    recorder = Recorder(
        folder / "x", state=None, description="", live=False, split_bytes=part_bytes
    )
    recorder.write(Block(0, x, TUNING))
    recorder.close()
    return folder, {}


_RAW = {"cf32": "cf32_le", "cs16": "ci16_le", "cs8": "ci8", "cu8": "cu8"}


def raw(folder, x, format):
    numbers(x, _RAW[format]).tofile(folder / "x.bin")
    return folder / "x.bin", TUNED | {"format": format, "channels": len(x)}


def raw_files(folder, x, format):
    for n in range(len(x)):
        numbers(x[[n]], _RAW[format]).tofile(folder / f"1MHz_200ksps_ch{n}.{format}")
    return folder / f"*_ch*.{format}", {}


def wav(folder, x, datatype):
    tracks = numbers(x, datatype).reshape(x.shape[1], -1)
    if datatype == "ci8":
        tracks = (tracks.astype(int) + 128).astype(np.uint8)
    scipy.io.wavfile.write(folder / "x_1000kHz.wav", RATE_HZ, tracks)
    return folder / "x_1000kHz.wav", {}


def chunk(name, body, size=None, order="<"):
    size = len(body) if size is None else size
    return name + struct.pack(f"{order}I", size) + body + b"\0" * (len(body) % 2)


def fmt(tracks, bits=16, order="<", rate=RATE_HZ):
    frame = tracks * bits // 8
    body = struct.pack(f"{order}HHIIHH", 1, tracks, rate, rate * frame, frame, bits)
    return chunk(b"fmt ", body, order=order)


def riff(folder, *chunks, magic=b"RIFF"):
    (folder / "x_1000kHz.wav").write_bytes(chunk(magic, b"WAVE" + b"".join(chunks)))
    return folder / "x_1000kHz.wav", {}


def rf64_24_bits(folder, x):
    data = numbers(x, "ci32_le").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes()
    plain = fmt(2 * len(x), 24)[10:]
    guid = bytes.fromhex("0100000000001000800000aa00389b71")
    extensible = b"\xfe\xff" + plain + struct.pack("<HHI", 22, 24, 0) + guid
    sizes = chunk(b"ds64", struct.pack("<QQQI", len(data) + 96, len(data), x.shape[1], 0))
    body = chunk(b"data", data, 0xFFFFFFFF)
    return riff(folder, sizes, chunk(b"fmt ", extensible), body, magic=b"RF64")


def kiwi(folder, x, length=64, dropped=()):
    chunks = [fmt(2 * len(x))]
    for at in range(0, x.shape[1], length):
        if at // length not in dropped:
            stamp = struct.pack("<BxII", 0, *divmod(10**12 + at * 10**9 // RATE_HZ, 10**9))
            data = numbers(x[:, at : at + length], "ci16_le").tobytes()
            chunks += [chunk(b"kiwi", stamp), chunk(b"data", data)]
    return riff(folder, *chunks)


def npy(folder, x, arrange=np.ascontiguousarray):
    np.save(folder / "x.npy", arrange(x))
    return folder / "x.npy", TUNED


def mat(folder, x, arrange=np.asarray, compress=False):
    variables = {"fs": float(RATE_HZ), "iq": arrange(x), "fc": float(CENTER_HZ), "site": "roof"}
    scipy.io.savemat(folder / "x.mat", variables, do_compression=compress)
    return folder / "x.mat", {}


def mat73(folder, x, arrange=np.asarray, compression=None):
    with h5py.File(folder / "x.mat", "w", userblock_size=512) as root:
        pairs = np.ascontiguousarray(arrange(x).T).view([("real", "<f4"), ("imag", "<f4")])
        root.create_dataset("iq", data=pairs, compression=compression)
        root["fs"], root["fc"] = [[float(RATE_HZ)]], [[float(CENTER_HZ)]]
    with (folder / "x.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return folder / "x.mat", {}


def heimdall_frame(x, number, *, kind=0, rate=RATE_HZ, center=CENTER_HZ, bits=32, **flags):
    """Packed as the firmware packs it, with the native alignment of a 64-bit machine."""
    flags = {"block": number, "over": 0, "delay": 1, "iq": 1, "noise": 0} | flags
    end_ms = 1_700_000_000_000 + (flags["block"] + 1) * x.shape[1] * 1000 // rate
    header = struct.pack(
        "II16sIIIQQQIQIIQIII32IIIII192II",
        *(0x2BF7B95A, kind, b"kraken5", 0, len(x), 0, center, 2_400_000, rate, x.shape[1], end_ms),
        *(flags["block"], number, 0, 3, bits, flags["over"], *[125] * 32),
        *(flags["delay"], flags["iq"], 6, flags["noise"], *[0] * 192, 7),
    )
    assert len(header) == 1024
    return header + numbers(x.T, "cf32_le" if bits == 32 else "cu8").tobytes()


def heimdall(folder, x, length=128):
    starts = range(0, x.shape[1], length)
    frames = [heimdall_frame(x[:, at : at + length], 5 + at // length) for at in starts]
    (folder / "x.iqf").write_bytes(b"".join(frames))
    return folder / "x.iqf", {}


def sdriq(folder, x, bits=24, start=1_700_000_000_123):
    """SDRangel has one channel to a file."""
    for n in range(len(x)):
        header = struct.pack("<IQQII", RATE_HZ, CENTER_HZ, start, bits, 0)
        data = numbers(x[[n]], "ci16_le") if bits == 16 else numbers(x[[n]], "ci32_le") >> 8
        checksum = struct.pack("<I", zlib.crc32(header))
        (folder / f"ch{n}.sdriq").write_bytes(header + checksum + data.tobytes())
    return folder, {}


def _pmt(table, link):
    def symbol(text):
        return struct.pack(">BH", 2, len(text)) + text.encode()

    return b"".join(link + b"\7" + symbol(key) + value for key, value in table.items()) + b"\6"


def meta_sink_header(x, time_s, center=CENTER_HZ, counted=True, link=b"\x09"):
    """As GNU Radio serialises it. Versions before 3.9 link a dictionary with the tag of a pair."""
    taps = struct.pack(">BBIBx2f", 10, 8, 2, 1, 0.5, 0.25)
    extra = _pmt({"taps": taps, "rx_freq": struct.pack(">Bd", 4, center)}, link)
    fields = {
        "bytes": struct.pack(">BQ", 11, x.size * 8 * counted),
        "strt": struct.pack(">BQ", 11, 149 + len(extra)),
        "cplx": b"\0",
        "type": struct.pack(">Bi", 3, 5),
        "size": struct.pack(">Bi", 3, 8 * len(x)),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, time_s[0], 4, time_s[1]),
        "rx_rate": struct.pack(">Bd", 4, RATE_HZ),
        "version": struct.pack(">Bi", 3, 0),
    }
    assert len(_pmt(fields, link)) == 149
    return _pmt(fields, link) + extra


def meta_sink(folder, x, detached=False, headers=None, **options):
    """`headers` has the keywords of the header at each sample, by default one for every 100."""
    headers = headers or {n: {"time_s": (0, n / RATE_HZ)} for n in range(0, x.shape[1], 100)}
    with (folder / "x.dat").open("wb") as data:
        for part, fields in zip(np.split(x, list(headers)[1:], 1), headers.values(), strict=True):
            if detached:
                with (folder / "x.dat.hdr").open("ab") as file:
                    file.write(meta_sink_header(part, **fields | options))
            else:
                data.write(meta_sink_header(part, **fields | options))
            data.write(numbers(part, "cf32_le").tobytes())
    return folder / "x.dat", {}


def _transposed(x):
    return np.ascontiguousarray(x.T)


# Each with the number of bits that it keeps of I and of Q.
FORMATS = {
    "sigmf": (sigmf, 24),
    "sigmf-ci16": (partial(sigmf, datatype="ci16_be"), 16),
    "sigmf-hashed": (hashed, 24),
    "sigmf-collection": (collection, 24),
    "sigmf-tar": (archive, 24),
    "sigmf-tar-collection": (partial(archive, inner=collection), 24),
    "sigmf-gz": (partial(archive, packing="gz"), 24),
    "sigmf-xz": (partial(archive, packing="xz"), 24),
    "sigmf-zip": (partial(archive, packing="zip"), 24),
    "sigmf-split": (recorded, 24),
    "cf32": (partial(raw, format="cf32"), 24),
    "cs16": (partial(raw, format="cs16"), 16),
    "cs8": (partial(raw, format="cs8"), 8),
    "cu8": (partial(raw, format="cu8"), 8),
    "cf32-files": (partial(raw_files, format="cf32"), 24),
    "cu8-files": (partial(raw_files, format="cu8"), 8),
    "wav-8": (partial(wav, datatype="ci8"), 8),
    "wav-16": (partial(wav, datatype="ci16_le"), 16),
    "wav-32": (partial(wav, datatype="ci32_le"), 24),
    "wav-float": (partial(wav, datatype="cf32_le"), 24),
    "wav-double": (partial(wav, datatype="cf64_le"), 24),
    "rf64-24": (rf64_24_bits, 23),
    "kiwi": (kiwi, 16),
    "npy": (npy, 24),
    "npy-transposed": (partial(npy, arrange=_transposed), 24),
    "npy-fortran": (partial(npy, arrange=lambda x: np.asfortranarray(x, ">c16")), 24),
    "npy-pairs": (partial(npy, arrange=lambda x: numbers(x.T, "ci16_le")), 16),
    "mat": (mat, 24),
    "mat-compressed": (partial(mat, arrange=lambda x: x.T.astype(complex), compress=True), 24),
    "mat73": (mat73, 24),
    "mat73-compressed": (partial(mat73, arrange=_transposed, compression="gzip"), 24),
    "heimdall": (heimdall, 24),
}
# These are not among the trials of damage, where a changed time rightly becomes a gap.
TIMED_FORMATS = {
    "meta-sink": (meta_sink, 24),
    "meta-sink-detached": (partial(meta_sink, detached=True, link=b"\7"), 24),
    "sdriq-16-files": (partial(sdriq, bits=16), 16),
    "sdriq-24-files": (sdriq, 23),
}


def rounding(bits):
    """The largest error of a complex sample whose parts were rounded to so many bits."""
    return 2.0**-bits * np.sqrt(2) * 1.01


def codes(capture):
    return [notice.code for notice in capture.notices]


def told(capture, code):
    """The one notice with this code."""
    (notice,) = (notice for notice in capture.notices if notice.code == code)
    return notice
