"""Each injected fault gives its report, and never a sample at a wrong index."""

import pytest

from dsp.errors import RunError
from hardware.source import Mark
from tests.hardware.radios.streams import (
    assert_counts,
    await_trouble,
    devices,
    gaps,
    notes,
    read_samples,
    read_until,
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
    _no_pps, first, second = notes(blocks).splitlines()
    assert (first[:8], first.split("): ")[1]) == ("source 1", "overflow, 30,777 samples lost.")
    assert second.endswith("a gap in its timestamps, 1 sample lost.")
    assert [block.start for block in blocks if block.notes] == [0, 70_778, 150_001]


@pytest.mark.parametrize(
    ("options", "report"),
    [
        ({"fault": "still"}, "its timestamps stand still"),
        ({"fault": "junk", "lose": 10**8}, "its timestamps jumped 100 s into the future"),
        ({"fault": "error"}, "corrupt or misaligned samples"),
        ({"fault": "stall"}, "it stalled, and sent nothing for 0.5 s"),
        ({"fault": "crash"}, "the driver crashed (status 9)"),
    ],
    ids=lambda value: value["fault"] if isinstance(value, dict) else "",
)
def test_a_loss_that_cannot_be_counted_is_marked(radios, soapy_args, options, report):
    source = radios(*devices(soapy_args, options | {"at": 60_000}, channels=3, timeout_s=0.5))
    blocks = read_until(source, lambda block: report in "".join(block.notes))
    *before, after = blocks

    # A crash takes the block that was being filled with it.
    stop = 2 * len(before[0]) if options["fault"] == "crash" else 60_000
    assert before[-1].stop == stop < after.start
    assert_counts(before)
    assert_counts(read_samples(source, after.stop + 20_000, [after]))
    assert (after.marks, after.epoch) == (Mark.LOST, 1)
    assert f"about {after.start - stop:,} samples lost" in after.notes[-1]
    assert source.trouble is None


def test_a_driver_that_hangs_is_ended_and_opened_again(radios, soapy_args, tmp_path, monkeypatch):
    monkeypatch.setattr("hardware.runtime.child.EXIT_S", 0.2)
    source = radios(*devices(soapy_args, {"fault": "hang", "at": 60_000}, timeout_s=0.5))
    blocks = read_until(source, lambda block: block.epoch)
    assert "it stalled" in notes(blocks)
    assert (tmp_path / "s0.log").read_text() == "open\nopen\n"


def test_drivers_that_stream_only_once_do_not_fail_in_turns(radios, soapy_args):
    once = {"starts_once": 1}
    source = radios(
        *devices(soapy_args, once | {"fault": "crash", "at": 60_000}, once, timeout_s=0.5)
    )
    assert "it stalled" in notes(read_until(source, lambda block: Mark.LOST in block.marks))


def test_on_a_shared_pulse_even_a_disconnection_is_counted_exactly(radios, soapy_args, tmp_path):
    # Each clock starts somewhere else, and the pulse is not on the whole second.
    free = {"clock": "free", "pulse_ms": 480}
    unplugged = free | {"fault": "unplug", "at": 60_000}
    source = radios(*devices(soapy_args, free, unplugged, free, gain_db=12, **PPS))
    assert source.info.warnings == ()
    blocks = []
    await_trouble(source, "cannot be opened: no such device", blocks)
    with pytest.raises(RunError, match="while a radio is disconnected"):
        source.tune(1.1e9)
    (tmp_path / "s1.unplugged").unlink()
    read_until(source, lambda block: block.epoch, blocks)

    ((stop, lost),) = gaps(blocks)
    assert stop == 60_000
    assert_counts(blocks)
    assert (blocks[-1].marks, blocks[-1].epoch, source.trouble) == (Mark.NONE, 1, None)
    assert "the driver failed: USB transfer failed" in notes(blocks)
    assert f"realigned, {lost:,} samples lost" in notes(blocks)
    assert source.info.gain_db == (12, 12, 12)
    assert (tmp_path / "s0.log").read_text() == "open\n"


def test_a_radio_that_never_streams_is_an_error(radios, soapy_args, monkeypatch):
    monkeypatch.setattr("hardware.radios.stream._FIRST_ATTEMPTS", 2)
    source = radios(*devices(soapy_args, {"fault": "crash", "at": 0, "folder": "/dev/null"}))
    # The crash may come before the radio has answered the order to start, or after.
    with pytest.raises(RunError, match=r"the driver crashed.*(in 2 attempts|its link)"):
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
    assert "channel 0 are not finite" in notes(blocks)


def test_an_unforeseen_error_in_the_recovery_thread_reaches_the_reader(
    radios, soapy_args, monkeypatch
):
    monkeypatch.setattr("hardware.radios.group.RadioGroup.reopen", lambda group: 1 / 0)
    source = radios(*devices(soapy_args, {"fault": "error", "at": 1000}))
    with pytest.raises(RunError, match="could not be started again: ZeroDivisionError"):
        read_until(source, lambda block: False)
