from ham_agents.cli.options import OutputOptions, SolvedEconomyOptions
from ham_agents.cli.terminal import present


def exact(economy: SolvedEconomyOptions, output: OutputOptions) -> None:
    """Compute the exact equilibrium from the true model."""
    from ham_agents.workflows.comparison import Comparison, reserve
    from ham_env import solve_equilibrium

    described = economy.describe().economy()
    reserve(output.out, output.overwrite)
    result = solve_equilibrium(described, regularizer=economy.regularizer)
    present(Comparison(None, result, economy.regularizer, settings={}), output)
