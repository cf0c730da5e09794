from ham_agents.cli.options import OutputOptions, SolvedEconomyOptions
from ham_agents.cli.terminal import present


def exact(economy: SolvedEconomyOptions, output: OutputOptions) -> None:
    """Compute the exact equilibrium from the true model."""
    from ham_agents.workflows import equilibrium_files, equilibrium_report
    from ham_agents.workflows.solving import from_model

    description = economy.describe()
    equilibrium_files.prepare(output.out, output.overwrite)
    present(
        equilibrium_report.report(from_model(description, economy.regularizer)), output.out, output.as_json
    )
