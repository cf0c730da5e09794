from typer import Exit

from ham_agents.cli.options import LearningOptions, OutputOptions, SolvedEconomyOptions
from ham_agents.cli.panel_options import PanelOptions
from ham_agents.cli.terminal import NOT_CONVERGED, present, say


def solve(
    economy: SolvedEconomyOptions, learning: LearningOptions, survey: PanelOptions, output: OutputOptions
) -> None:
    """An equilibrium from data: model-based, or by CFQI.

    The default is a model-based estimate: it estimates the utility and the shocks, and solves that model. It
    runs no fitted Q-iteration and no head.

    --head max_affine runs the paper's learner, ConcaveHAM: Concave Fitted Q-Iteration (CFQI) with a concave
    head, and prices updated between rounds.

    Either is printed beside the exact equilibrium.
    """
    from ham_agents.workflows import equilibrium_files, equilibrium_report, panel, solving

    description, method, reading = economy.describe(), learning.method(economy.regularizer), survey.keywords()
    if survey.panel and learning.data:
        raise ValueError("give --data or --panel, not both")
    equilibrium_files.prepare(output.out, output.overwrite)
    if survey.panel:
        comparison = panel.from_panel(survey.panel, reading, description, method, say)
    elif learning.data:
        comparison = solving.from_log(learning.data, description, method, say)
    else:
        comparison = solving.from_simulator(description, method, say)
    present(equilibrium_report.report(comparison), output.out, output.as_json)
    if comparison.learned and not comparison.learned.converged:
        raise Exit(NOT_CONVERGED)
