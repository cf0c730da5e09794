from ham_agents.cli.options import OutputOptions, SolvedEconomyOptions
from ham_agents.cli.terminal import present


def exact(economy: SolvedEconomyOptions, output: OutputOptions) -> None:
    """Compute the stationary equilibrium of the true model.

    \b
    Examples:
      ham exact --env Aiyagari1994-v0 --set risk_aversion=5
      ham exact --calibrate discount --target capital_to_output=3
    """
    from ham_agents.workflows import equilibrium_files, equilibrium_report
    from ham_agents.workflows.solving import from_model

    description = economy.describe()
    equilibrium_files.prepare(output.out, output.overwrite)
    present(
        equilibrium_report.report(from_model(description, economy.regularizer)), output.out, output.as_json
    )
