from ham_agents.cli.options import OutputOptions, SolvedEconomyOptions
from ham_agents.cli.terminal import present


def exact(economy: SolvedEconomyOptions, output: OutputOptions) -> None:
    """Compute the exact equilibrium from the true model."""
    from ham_agents.workflows.comparison import reserve
    from ham_agents.workflows.solving import from_model

    description = economy.describe()
    reserve(output.out, output.overwrite)
    present(from_model(description, economy.regularizer), output)
