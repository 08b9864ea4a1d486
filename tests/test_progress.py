from types import SimpleNamespace

from keras_rs import progress


def test_a_slow_first_step_has_no_part_in_the_estimate(monkeypatch, capsys):
    clock = [0]
    monkeypatch.delenv("KERAS_RS_PROGRESS")
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    with progress.progress("Describing", 100) as advance:
        for seconds in (60, 2):
            clock[0] += seconds
            advance()
    assert capsys.readouterr().err == "Describing: 2%, 0:03:16 left\n"
