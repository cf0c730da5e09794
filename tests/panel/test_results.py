"""A panel and its dynamics in a notebook."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from test_panel_files import COLUMNS, survey

from ham_env.panel import estimate_dynamics, read_panel

SURVEY = survey(60, 4)
PANEL = read_panel(SURVEY, **COLUMNS)


def test_repr_is_one_line():
    assert repr(PANEL) == "Panel(60 households, 240 rows, 2001 to 2004, period of 1 year)"
    assert repr(estimate_dynamics(PANEL, levels=3)) == "Dynamics(markov, 3 states)"


def test_the_frame_is_a_copy_that_reads_as_the_same_panel():
    frame = PANEL.to_frame()
    assert frame.income.to_numpy() == pytest.approx(
        SURVEY.income / SURVEY.groupby("year").income.transform("mean")
    )
    again = read_panel(
        frame, id="household", time="time", income="income", weight="weight", periods_per_year=1
    )
    assert again.income == pytest.approx(PANEL.income) and np.array_equal(again.moves, PANEL.moves)
    frame.loc[0, "income"] = -1
    assert PANEL.income[0] > 0


def test_the_table_and_the_figure_show_the_autocorrelations():
    logs = np.log(PANEL.income).reshape(60, 4)
    expected = [np.corrcoef(logs[:, :-lag].ravel(), logs[:, lag:].ravel())[0, 1] for lag in (1, 2, 3)]
    table = estimate_dynamics(PANEL, "markov").to_frame().loc["autocorrelations"]
    assert list(table.index) == [1, 2, 3] and table["data"].to_numpy() == pytest.approx(expected)
    figure = PANEL.plot("markov")
    assert isinstance(figure, Figure)
    data, model = figure.axes[0].lines
    assert np.array(data.get_ydata(), dtype=float) == pytest.approx(expected)
    assert model.get_ydata() == pytest.approx(table["model"].to_numpy())


def test_plotting_leaves_the_backend_alone(python):
    SURVEY.to_csv("panel.csv")
    script = f"""
import sys
from ham_env.panel import estimate_dynamics, read_panel
panel = read_panel("panel.csv", **{COLUMNS})
assert "matplotlib" not in sys.modules
import matplotlib
matplotlib.use("svg")
panel.plot("markov").savefig("fit.png")
print(matplotlib.get_backend(), "matplotlib.pyplot" in sys.modules)
"""
    assert python("-c", script).stdout == "svg False\n"
