"""Each injected fault gives its report, and never a sample at a wrong index."""

import psutil
import pytest

from dsp.errors import RunError
from hardware.source import Mark
from tests.hardware.radios.streams import (
    assert_counts,
    await_trouble,
    codes,
    devices,
    fails,
    gaps,
    notes,
    read_samples,
    read_until,
    told,
)

PPS = {"clock_source": "external", "time_source": "external"}


def test_timestamps_count_an_overflow_and_an_unflagged_gap_exactly(radios, soapy_args):
    overflow = {"fault": "overflow", "at": 40_001, "lose": 30_777, "short_reads": 1}
    gap = {"fault": "gap", "at": 150_000, "lose": 1}
    blocks = read_samples(radios(*devices(soapy_args, overflow, {}, gap)), 200_000)

    assert gaps(blocks) == [(40_001, 30_777), (150_000, 1)]
    assert_counts(blocks)
    # Nothing shows that the radio which lost samples has kept its phase.
    for block in blocks:
        epoch = 1 + (block.start > 40_001) + (block.start > 150_000)
        assert (block.marks, block.epoch) == (Mark.NONE, epoch)
    assert codes(notes(blocks)) == ["start_unaligned", "overflow", "timestamp_gap"]
    _, first, second = notes(blocks)
    assert (first.key[:8], first.channels, " 30,777 " in first) == ("source 1", (0,), True)
    assert (second.key[:8], second.channels, " 1 sample " in second) == ("source 3", (2,), True)
    assert [block.start for block in blocks if block.notes] == [0, 70_778, 150_001]


@pytest.mark.parametrize(
    ("options", "code", "value"),
    [
        ({"fault": "still"}, "timestamps_stuck", ""),
        ({"fault": "junk", "lose": 10**8}, "timestamps_wrong", " 100 s "),
        ({"fault": "error"}, "stream_error", "corrupt"),
        ({"fault": "stall"}, "radio_stalled", " 0.5 s"),
        ({"fault": "crash"}, "driver_crashed", "(status 9)"),
    ],
    ids=lambda value: value["fault"] if isinstance(value, dict) else "",
)
def test_a_loss_that_cannot_be_counted_is_marked(radios, soapy_args, options, code, value):
    source = radios(*devices(soapy_args, options | {"at": 60_000}, channels=3, timeout_s=0.5))
    blocks = read_until(source, lambda block: code in codes(block.notes))
    assert value in told(blocks, code)
    *before, after = blocks

    # A crash takes the block that was being filled with it.
    stop = 2 * len(before[0]) if options["fault"] == "crash" else 60_000
    assert before[-1].stop == stop < after.start
    assert_counts(before)
    assert_counts(read_samples(source, after.stop + 20_000, [after]))
    assert (after.marks, after.epoch) == (Mark.LOST, 1)
    assert f"about {after.start - stop:,} " in told([after], "radios_restarted")
    assert source.trouble is None


def test_a_driver_that_hangs_is_ended_and_opened_again(radios, soapy_args, tmp_path, monkeypatch):
    monkeypatch.setattr("hardware.runtime.child.EXIT_S", 0.2)
    source = radios(*devices(soapy_args, {"fault": "hang", "at": 60_000}, timeout_s=0.5))
    blocks = read_until(source, lambda block: block.epoch)
    assert "radio_stalled" in codes(notes(blocks))
    assert (tmp_path / "s0.log").read_text() == "open\nopen\n"


def test_drivers_that_stream_only_once_do_not_fail_in_turns(radios, soapy_args):
    once = {"starts_once": 1}
    source = radios(
        *devices(soapy_args, once | {"fault": "crash", "at": 60_000}, once, timeout_s=0.5)
    )
    blocks = read_until(source, lambda block: Mark.LOST in block.marks)
    assert "radio_stalled" in codes(notes(blocks))


def test_on_a_shared_pulse_even_a_disconnection_is_counted_exactly(radios, soapy_args, tmp_path):
    # Each clock starts somewhere else, and the pulse is not on the whole second.
    free = {"clock": "free", "pulse_ms": 480}
    unplugged = free | {"fault": "unplug", "at": 60_000}
    source = radios(*devices(soapy_args, free, unplugged, free, gain_db=12, **PPS))
    assert source.info.warnings == ()
    blocks = []
    await_trouble(source, "radio_unreachable", blocks)
    assert (source.trouble.key[:8], source.trouble.channels) == ("source 2", (1,))
    with fails(RunError, "radio_disconnected"):
        source.tune(1.1e9)
    (tmp_path / "s1.unplugged").unlink()
    read_until(source, lambda block: block.epoch, blocks)

    ((stop, lost),) = gaps(blocks)
    assert stop == 60_000
    assert_counts(blocks)
    assert (blocks[-1].marks, blocks[-1].epoch, source.trouble) == (Mark.NONE, 1, None)
    assert "USB transfer failed" in told(blocks, "driver_failed")
    assert f"realigned, {lost:,} " in told(blocks, "radios_restarted")
    assert source.info.gain_db == (12, 12, 12)
    assert (tmp_path / "s0.log").read_text() == "open\n"


def test_a_radio_that_never_streams_is_an_error(radios, soapy_args, monkeypatch):
    monkeypatch.setattr("hardware.radios.stream._FIRST_ATTEMPTS", 2)
    source = radios(*devices(soapy_args, {"fault": "crash", "at": 0, "folder": "/dev/null"}))
    # The crash may come before the radio has answered the order to start, or after.
    with fails(RunError, "driver_crashed", "in 2 attempts|its link"):
        read_samples(source, 1)


def test_an_overflow_of_a_driver_that_is_not_known_raises_the_epoch(radios, soapy_args):
    overflow = {"fault": "overflow", "at": 30_000, "lose": 500}
    blocks = read_samples(radios(*devices(soapy_args, overflow, channels=3)), 40_000)
    assert all(block.epoch == (block.start >= 30_500) for block in blocks)


def test_a_float_that_is_not_finite_is_zeroed_and_flagged(radios, soapy_args):
    options = {"fault": "nan", "at": 1234}
    source = radios(*devices(soapy_args, options, channels=3, sample_format="CF32"))
    blocks = read_samples(source, 2000)

    (invalid,) = (block for block in blocks if block.marks)
    assert (invalid.start, len(invalid), invalid.marks) == (1234, 1, Mark.INVALID)
    assert (invalid.samples[0, 0], gaps(blocks)) == (0, [])
    assert told(blocks, "invalid_samples").channels == (0,)


def test_an_unforeseen_error_in_the_recovery_thread_reaches_the_reader(
    radios, soapy_args, monkeypatch
):
    monkeypatch.setattr("hardware.radios.group.RadioGroup.reopen", lambda group: 1 / 0)
    source = radios(*devices(soapy_args, {"fault": "error", "at": 1000}))
    with fails(RunError, "restart_failed", "ZeroDivisionError"):
        read_until(source, lambda block: False)


def test_the_radios_come_back_after_their_launcher_is_killed(radios, soapy_args):
    before = set(psutil.Process().children())
    source = radios(*devices(soapy_args, {}, {}, {}))
    read_samples(source, 1)
    (launcher,) = set(psutil.Process().children()) - before
    launcher.kill()
    blocks = read_until(source, lambda block: Mark.LOST in block.marks)
    assert "driver_crashed" in codes(notes(blocks))
    assert_counts(read_samples(source, blocks[-1].stop + 1, blocks[-1:]))
    source.close()
    assert set(psutil.Process().children()) == before
