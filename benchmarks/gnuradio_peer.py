"""GNU Radio's side of the benchmarks. It runs in the system's Python, where GNU Radio lives.

gnuradio_peer.py race JOB.npz SECONDS          prints each flowgraph's rate and error as JSON
gnuradio_peer.py subscribe ADDRESS FILE COUNT  stores samples from the stock ZMQ SUB Source
"""

import json
import sys
import time

import numpy as np
from gnuradio import blocks, filter, gr, zeromq

SIZE = gr.sizeof_gr_complex
BUFFERS = (0, 32_768)


def chain(top, *parts, buffer):
    for part in parts if buffer else ():
        part.set_min_output_buffer(buffer)
    if len(parts) > 1:
        top.connect(*parts)
    return parts[-1]


def summed(top, ends, buffer):
    total = chain(top, blocks.add_cc(), buffer=buffer)
    for port, end in enumerate(ends):
        top.connect(end, (total, port))
    return total


def per_channel(make):
    """A filter on each channel, and one adder."""

    def build(top, sources, job, buffer):
        rows = zip(sources, job["taps"], job["weight"], strict=True)
        ends = [chain(top, s, *make(t, complex(w)), buffer=buffer) for s, t, w in rows]
        return summed(top, ends, buffer)

    return build


def fft_filter(length):
    # Zeros after the taps make GNU Radio choose a longer transform.
    return per_channel(
        lambda t, w: [filter.fft_filter_ccc(1, np.pad(t * w, (0, max(length - len(t), 0))))]
    )


def branches(top, sources, job, buffer):
    """This project's own arithmetic, from stock blocks: a matrix, and a filter on each branch."""
    mixer = chain(top, blocks.multiply_matrix_cc(job["mixture"].tolist()), buffer=buffer)
    for port, (source, shift) in enumerate(zip(sources, job["shift"], strict=True)):
        delay = [blocks.delay(SIZE, int(shift))] if shift else []
        top.connect(chain(top, source, *delay, buffer=buffer), (mixer, port))
    ends = [chain(top, filter.fft_filter_ccf(1, taps), buffer=buffer) for taps in job["basis"]]
    for port, end in enumerate(ends):
        top.connect((mixer, port), end)
    return summed(top, ends, buffer)


FLOWGRAPHS = {
    "fft_filter_ccc": fft_filter(0),
    "fft_filter_ccc, 128 taps": fft_filter(128),
    "fft_filter_ccc, 512 taps": fft_filter(512),
    "fir_filter_ccc": per_channel(lambda t, w: [filter.fir_filter_ccc(1, t * w)]),
    "fir_filter_ccf, multiply_const": per_channel(
        lambda t, w: [filter.fir_filter_ccf(1, t), blocks.multiply_const_cc(w)]
    ),
    "multiply_matrix_cc, branch filters": branches,
}


def error_db(build, job):
    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(build(top, [blocks.vector_source_c(row) for row in job["x"]], job, 0), sink)
    top.run()
    y = np.array(sink.data())[200:3000]
    exact = job["exact"][200:3000]
    return float(10 * np.log10(np.sum(np.abs(y - exact) ** 2) / np.sum(np.abs(exact) ** 2)))


def rate(build, job, buffer, seconds):
    """Channel-samples a second. The sources are null sources: GNU Radio gets its input free."""
    top, sink = gr.top_block(), blocks.null_sink(SIZE)
    top.connect(build(top, [blocks.null_source(SIZE) for _ in job["x"]], job, buffer), sink)
    top.start()
    time.sleep(seconds / 3)
    before, began = sink.nitems_read(0), time.perf_counter()
    time.sleep(seconds)
    done = (sink.nitems_read(0) - before) / (time.perf_counter() - began)
    top.stop()
    top.wait()
    return done * len(job["x"])


def race(path, seconds):
    job = dict(np.load(path))
    results = {
        name: {
            "error_db": error_db(build, job),
            "rate": max(rate(build, job, buffer, float(seconds)) for buffer in BUFFERS),
        }
        for name, build in FLOWGRAPHS.items()
    }
    print(json.dumps(results))


def subscribe(address, path, count):
    top, sink = gr.top_block(), blocks.file_sink(SIZE, path)
    top.connect(zeromq.sub_source(SIZE, 1, address), blocks.head(SIZE, int(count)), sink)
    top.run()
    sink.close()


if __name__ == "__main__":
    {"race": race, "subscribe": subscribe}[sys.argv[1]](*sys.argv[2:])
