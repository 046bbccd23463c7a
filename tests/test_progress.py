import io
import sys

import pytest

from clpmodels.parallel import progress
from clpmodels.parallel.progress import track
from tests.estimate.cases import experiment, model


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "setting", "delay", "shown"),
    [
        (Terminal, None, 0, True),
        (Notebook, None, 0, True),
        (io.StringIO, None, 0, False),
        (Terminal, None, 3600, False),
        (io.StringIO, True, 3600, True),
        (Terminal, False, 0, False),
    ],
)
def test_when_the_bar_shows(monkeypatch, stream, setting, delay, shown):
    monkeypatch.setattr(progress, "_DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    assert list(track("abc", 3, "Folds", setting)) == ["a", "b", "c"]
    text = sys.stderr.getvalue()
    assert "Folds" in text if shown else text == ""


@pytest.mark.parametrize("setting", [None, False])
def test_a_fit_shows_both_of_its_long_steps(monkeypatch, setting):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    model(experiment()).fit("ols", progress=setting)
    shown = [step in sys.stderr.getvalue() for step in ("First stage", "Bounds")]
    assert shown == [setting is None] * 2


def test_no_standard_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert list(track([1], 1, "Folds", True)) == [1]


def test_an_interrupt_ends_the_line(capsys):
    def work():
        yield 1
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(track(work(), 2, "Folds", True))
    text = capsys.readouterr().err
    assert "1/2" in text
    assert text.endswith("\n")


@pytest.mark.parametrize("setting", [True, False])
def test_leaving_early_closes_the_work(setting):
    work = (item for item in range(3))
    for _ in track(work, 3, "Folds", setting):
        break
    assert list(work) == []
