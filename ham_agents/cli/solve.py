from typer import Exit

from ham_agents.cli.options import LearningOptions, OutputOptions, SolvedEconomyOptions
from ham_agents.cli.panel_options import PanelOptions
from ham_agents.cli.terminal import NOT_CONVERGED, present, say


def solve(
    economy: SolvedEconomyOptions, learning: LearningOptions, survey: PanelOptions, output: OutputOptions
) -> None:
    """Learn an equilibrium from offline data, and set it beside the exact one."""
    from ham_agents.workflows import panel, solving
    from ham_agents.workflows.comparison import reserve

    description, method, reading = economy.describe(), learning.method(economy.regularizer), survey.keywords()
    if survey.panel and learning.data:
        raise ValueError("give --data or --panel, not both")
    reserve(output.out, output.overwrite)
    if survey.panel:
        comparison = panel.from_panel(survey.panel, reading, description, method, say)
    elif learning.data:
        comparison = solving.from_log(learning.data, description, method, say)
    else:
        comparison = solving.from_simulator(description, method, say)
    present(comparison, output)
    if comparison.learned and not comparison.learned.converged:
        raise Exit(NOT_CONVERGED)
