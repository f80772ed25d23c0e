"""Long work shows a total and the time left, and a log gets plain lines."""

import re

import pytest
from cases import world

import bayespatial as bsp
from bayespatial.base import progress
from bayespatial.base.jit import compiled

LINE = r"{}: [\d,]+ of [\d,]+, \d+:\d\d:\d\d left"
WORK = {
    "Sampling": lambda fit, **options: fit.model.sample(seed=1, **options),
    "Leave-one-out": lambda fit, **options: fit.model.sample(progressbar=False).loo(**options),
    "Predicting": lambda fit, **options: fit.predict(kind="reduced", **options),
    "Bootstrap": lambda fit, **options: fit.model.estimate(
        "control_function", bootstrap=5, seed=1, **options
    ),
}


@pytest.fixture(scope="module")
def fit():
    data, W, _ = world()
    return bsp.Model("y ~ x + s(z, k=5)", data, lag=W).sample(seed=1)


@pytest.fixture
def slow_clock(monkeypatch):
    clock = iter(range(0, 10**8, 20))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))


@pytest.mark.parametrize("stage", WORK)
@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
def test_a_log_gets_lines_unless_they_are_turned_off(stage, fit, slow_clock, capsys):
    WORK[stage](fit)
    log = capsys.readouterr().err
    assert re.search(LINE.format(stage), log)
    assert "\r" not in log and "\x1b" not in log
    WORK[stage](fit, progressbar=False)
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar_and_its_cursor_back(slow_clock, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with pytest.raises(KeyboardInterrupt), progress.Progress("[bold]y", 4) as report:
        report()
        report()
        raise KeyboardInterrupt
    screen = capsys.readouterr().err
    assert "[bold]y" in screen and "━" in screen and "2 of 4, 0:00:40 left" in screen
    assert screen.rindex("\x1b[?25h") > screen.rindex("\x1b[?25l")


@pytest.mark.parametrize(
    ("times", "first"),
    [([0, 100, 101, 120], "10 of 100"), ([0, 1, 101, 120], "20 of 100, 0:00:08 left")],
)
def test_one_slow_step_does_not_count_in_the_time_left(times, first, monkeypatch, capsys):
    clock = iter(times)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.Progress("Work", 100) as report:
        for steps in (10, 10, 50):
            report(steps)
    assert capsys.readouterr().err == f"Work: {first}\nWork: 70 of 100, 0:00:10 left\n"


def test_compiling_is_announced_once_and_only_for_our_loops(monkeypatch, capsys):
    def compile_in(module):
        exec("def twice(x): return 2 * x", names := {"__name__": module})
        assert compiled(names["twice"])(2) == 4
        return capsys.readouterr().err

    monkeypatch.setattr(progress, "_said", set())
    assert compile_in(__name__) == ""
    with progress.showing(False):
        assert compile_in("bayespatial.base.jit") == ""
    assert compile_in("bayespatial.base.jit").startswith("Compiling")
    assert compile_in("bayespatial.base.jit") == ""


def test_short_work_shows_nothing(fit, capsys):
    fit.predict()
    assert capsys.readouterr().err == ""


@pytest.mark.long
def test_a_notebook_gets_a_bar_without_widgets_and_keeps_none():
    import nbformat
    from nbclient import NotebookClient

    source = (
        "from bayespatial.base import progress\n"
        "progress._QUIET_SECONDS = 0\n"
        "bar = progress.Progress('<b>Work</b>', 10)\n"
        "bar(4)"
    )
    cells = [nbformat.v4.new_code_cell(text) for text in (source, source + "\nbar.close()")]
    NotebookClient(book := nbformat.v4.new_notebook(cells=cells)).execute()
    (shown,), (closed,) = (cell.outputs for cell in book.cells)
    assert "&lt;b&gt;Work" in shown.data["text/html"] and "4 of 10" in shown.data["text/html"]
    assert closed.data == {"text/plain": ""}
