from typer import Exit

from ham_agents.cli.options import LearningOptions, OutputOptions, SolvedEconomyOptions
from ham_agents.cli.panel_options import PanelOptions
from ham_agents.cli.terminal import NOT_CONVERGED, present, say


def solve(
    economy: SolvedEconomyOptions, learning: LearningOptions, survey: PanelOptions, output: OutputOptions
) -> None:
    """Estimate a stationary equilibrium from data.

    The data come from the simulator, from a dataset of transitions (--data) or from a survey (--panel).
    The result is printed beside the exact equilibrium.

    The default is a model-based estimate: it estimates the utility and the income process, and solves that
    model. It runs no fitted Q-iteration.

    --head max_affine runs ConcaveHAM (Xu et al. 2023) instead. It alternates Concave Fitted Q-Iteration
    (CFQI) with an update of prices.

    \b
    Examples:
      ham solve --head max_affine
      ham solve --data aiyagari/uniform-10k-v0
      ham solve --panel survey.csv --id person --time year --income wage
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
