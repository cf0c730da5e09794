"""What a command says of itself, where it says it, and what happens if nobody reads it."""

import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pytest

import ham_env
from ham_agents.cli import output
from ham_agents.cli.output import Report, present
from ham_agents.text import to_csv, to_json

PANEL = "--panel panel.csv --id id --time year --income pay --levels 3 --bootstrap 0"


def write_panel():
    incomes = np.exp(np.random.default_rng(0).normal(size=(300, 5)) / 3)
    lines = [f"{i},{2000 + t},{pay:.4f}" for (i, t), pay in np.ndenumerate(incomes)]
    Path("panel.csv").write_text("\n".join(["id,year,pay", *lines]))


@pytest.mark.parametrize(
    ("words", "method", "heading"),
    [
        ("exact --temperature 0", "exact", "Exact solution"),
        ("solve --samples 500 --temperature 0", "model-based", "Model-based estimate: the utility and"),
        (f"solve {PANEL} --head max_affine", "model-based", "Model-based estimate"),  # no head is trained
        ("transition --temperature 0 --change labor_tax=0.1", "exact", "Exact solution"),
        (f"transition {PANEL} --change labor_tax=0.1", "model-based", "Model-based estimate: the income"),
    ],
)
def test_a_result_names_its_method(ham, words, method, heading):
    write_panel()
    text = ham(*words.split()).out
    assert heading in text.splitlines()[0] and "Learned" not in text
    if words.startswith("solve"):
        (header,) = [line for line in text.splitlines() if line.endswith("Exact ")]
        assert header.split()[0].lower() == method
    assert json.loads(ham(*words.split(), "--json").out)["method"] == method


@pytest.mark.parametrize(
    ("words", "shown", "hidden"),
    [
        (
            "--env Aiyagari1994-v0",
            ["Consumption Gini", "poorest quintile"],
            ["debt", "Transfer", "Hours", "Pension"],
        ),
        ("--env Huggett-v0", ["Earnings Gini"], ["quintile", "wealth", "Capital"]),
        ("--env Huggett-v0 --set debt_to_output=1", ["Government debt", "quintile", "Transfer"], ["Capital"]),
        (
            "--temperature 0 --set spending_to_output=0.1 --set balance=consumption_tax",
            ["Government purchases", "Consumption tax that balances"],
            ["Transfer", "Labour tax", "instrument"],
        ),
    ],
)
def test_a_table_has_the_rows_that_apply(ham, words, shown, hidden):
    text = ham("exact", *words.split()).out
    assert [row for row in shown + hidden if row in text] == shown


def test_a_result_says_what_it_assumes_of_a_log(ham):
    log = ham_env.load_dataset("aiyagari/uniform-1k-v0")
    (log + log).save("twice.h5")
    printed = ham("solve", "--data", "twice.h5", "--temperature", 0, "--json")
    (assumption,) = json.loads(printed.out)["assumptions"]
    assert "1,000 of its 2,000" in assumption


@pytest.mark.parametrize("words", ["--help", "solve --help", "transition --help"])
def test_the_help_says_what_is_model_based(ham, words):
    assert "model-based estimate" in " ".join(ham(*words.split()).out.split())


def test_a_run_names_the_module_that_it_imports(ham, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("announced.py").write_text("raise RuntimeError('it ran')")
    Path("economy.toml").write_text('env = "announced:Mine-v0"')
    first, second = ham("exact", "--config", "economy.toml", status=2).err.splitlines()
    assert "module 'announced'" in first and "economy.toml" in first and "it ran" in second
    assert "announced" not in ham("parameters", "--config", "economy.toml", "--env", "Huggett-v0").err


def into_a_closed_pipe(words, *streams):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        outputs = {"stderr": subprocess.PIPE} | dict.fromkeys(streams, pipe)
        return subprocess.run([sys.executable, "-m", "ham_agents", *words.split()], text=True, **outputs)


@pytest.mark.slow
def test_a_closed_pipe_loses_no_file():
    """Standard error is closed too, so the first line of progress already fails."""
    done = into_a_closed_pipe("solve --samples 500 --temperature 0 --out run", "stdout", "stderr")
    assert done.returncode == 0
    assert {"result.json", "policy.h5", "policy.csv", "market.pdf"} <= set(os.listdir("run"))


@pytest.mark.parametrize("words", ["parameters", "collect --list", "--help"])
def test_a_closed_pipe_ends_a_command_quietly(words):
    done = into_a_closed_pipe(words, "stdout")
    assert (done.returncode, done.stderr) == (0, "")


def test_a_result_that_cannot_be_saved_is_still_printed(capsys):
    Path("run").write_text("a file, where the folder should be")
    with pytest.raises((OSError, ValueError)):
        present(Report("Heading", [], {"capital": 4}, Path.mkdir), Path("run"), as_json=True)
    assert json.loads(capsys.readouterr().out) == {"capital": 4}


def test_a_table_of_numbers_is_written_as_any_other():
    columns = {"t": np.arange(4), "a": np.array([0.1, np.nan, 1e-300, 0.1]), "c": np.full(4, -np.inf)}
    rows = [{name: each[t].item() for name, each in columns.items()} for t in range(4)]
    output.write_columns(Path("table.csv"), columns)
    assert Path("table.csv").read_text() == to_csv(rows)


def test_json_has_null_for_what_is_not_finite():
    value = {"rates": (0.1, np.float64("nan")), "nested": MappingProxyType({"limit": -np.inf, "name": "NaN"})}
    assert json.loads(to_json(value)) == {"rates": [0.1, None], "nested": {"limit": None, "name": "NaN"}}


def test_csv_escapes_a_formula_but_not_a_negative_number():
    assert to_csv([{"a": "-0.76", "b": "-1+cmd()", "c": "=1"}]) == "a,b,c\n-0.76,'-1+cmd(),'=1\n"


def test_a_quick_command_shows_no_progress(monkeypatch, capsys):
    monkeypatch.setattr(output, "PROGRESS_SECONDS", 3600)
    with output.showing_progress():
        logging.getLogger("ham_env.market").info("first")
    assert capsys.readouterr() == ("", "")


def test_progress_shows_the_latest_record_once(monkeypatch, capsys):
    monkeypatch.setattr(output, "PROGRESS_SECONDS", 0.05)
    solver, learner = logging.getLogger("ham_env.market"), logging.getLogger("ham_agents")
    with output.showing_progress():
        solver.info("first")
        learner.info("step %d", 2)
        learner.debug("never")
        time.sleep(0.5)
    learner.info("after the command")
    assert capsys.readouterr().err.removeprefix("first\n") == "step 2\n"


def test_progress_leaves_json_alone(ham, monkeypatch):
    monkeypatch.setattr(output, "PROGRESS_SECONDS", 0.01)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("talkative.py").write_text(
        "import logging, time; logging.getLogger('ham_env').info('working'); time.sleep(0.3)"
    )
    printed = ham("exact", "--env", "talkative:Huggett-v0", "--json")
    assert "working" in printed.err and json.loads(printed.out)["converged"]


@pytest.mark.parametrize(
    ("words", "key"),
    [
        pytest.param(
            f"transition {PANEL} --bootstrap 3 --change labor_tax=0.1", "welfare_gain", marks=pytest.mark.slow
        ),
        (f"solve {PANEL} --bootstrap 3", "capital"),
    ],
)
def test_an_interrupted_bootstrap_leaves_the_point_estimate(ham, monkeypatch, words, key):
    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    write_panel()
    monkeypatch.setattr("ham_agents.equilibrium.intervals.Nearby.shifts", press_ctrl_c)
    printed = ham(*words.split(), "--out", "run", status=130)
    assert "Saved the point estimate" in printed.err and not printed.out
    alone = json.loads(ham(*words.split(), "--bootstrap", 0, "--json").out)
    assert json.loads(Path("run/result.json").read_text())[key] == alone[key]


def test_a_path_from_a_log_is_saved_before_its_intervals(ham, monkeypatch):
    saved = []
    monkeypatch.setattr(Report, "save", lambda report, out: saved.append(report.result))
    words = "transition --data aiyagari/uniform-1k-v0 --temperature 0 --change labor_tax=0.1 --out run"
    ham(*words.split(), "--grid-points", 60)
    first, last = saved
    assert "intervals" not in first and "intervals" in last and first["welfare_gain"] == last["welfare_gain"]


def test_d3rlpys_logger_can_write_to_a_commands_output(capsys):
    import structlog

    with output.surviving_closed_pipes():
        structlog.PrintLogger(sys.stdout).msg("logged")
    assert capsys.readouterr().out == "logged\n"
