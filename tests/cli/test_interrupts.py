import os
import signal
import sys
import time

import click
import pytest
from click.testing import CliRunner

from keras_rs.cli.console import Commands

pytestmark = pytest.mark.skipif(os.name != "posix", reason="It sends signals")


@pytest.fixture(autouse=True)
def in_the_foreground():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def run(work):
    return CliRunner().invoke(Commands(commands=[click.Command("work", callback=work)]), ["work"])


def swallowed(number):
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt:
        return


def in_a_finaliser(number):
    class Garbage:
        def __del__(self):
            signal.raise_signal(number)

    Garbage()


def as_another_error(number):
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt:
        raise SystemError("bad argument to internal function") from None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("lose", [swallowed, in_a_finaliser, as_another_error])
def test_a_command_stops_though_a_library_loses_the_interrupt(lose, number, monkeypatch):
    monkeypatch.setattr(sys, "unraisablehook", sys.__unraisablehook__)

    def work():
        lose(number)
        for _ in range(3000):
            time.sleep(0.01)

    result = run(work)
    assert result.exit_code == 130
    assert result.stderr.strip() == "Interrupted. Nothing partial was left."


@pytest.mark.parametrize("presses", [1, 2])
def test_only_a_second_ctrl_c_cuts_a_clean_up_short(presses):
    cleaned = []

    def work():
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            if presses == 2:
                signal.raise_signal(signal.SIGINT)
            time.sleep(1.2)
            cleaned.append(True)

    assert run(work).exit_code == 130
    assert bool(cleaned) == (presses == 1)


def test_an_interrupt_is_never_raised_inside_a_shape_that_tensorflow_measures():
    import tensorflow as tf

    lengths = []

    def arrive(frame, event, _):
        if event == "call" and frame.f_code is tf.TensorShape.__len__.__code__:
            signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

    def work():
        sys.setprofile(arrive)
        lengths.append(len(tf.TensorShape([4, 3])))
        sys.setprofile(None)
        for _ in range(3000):
            time.sleep(0.01)

    assert run(work).exit_code == 130
    assert lengths == [2]


def test_a_background_job_still_ignores_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    assert run(lambda: signal.raise_signal(signal.SIGINT)).exit_code == 0


def test_with_no_signal_an_error_stays_itself_and_the_handlers_are_put_back():
    before = signal.getsignal(signal.SIGTERM), sys.unraisablehook
    assert isinstance(run(lambda: 1 / 0).exception, ZeroDivisionError)
    assert (signal.getsignal(signal.SIGTERM), sys.unraisablehook) == before
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
