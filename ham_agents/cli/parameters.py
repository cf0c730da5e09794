from ham_agents.cli.options import EconomyOptions
from ham_agents.cli.terminal import print_table


def parameters(economy: EconomyOptions) -> None:
    """List an economy's parameters, with their values and meanings.

    \b
    Example:
      ham parameters --env LifeCycle-v0
    """
    from ham_agents.report.parameters import HEADER, rows

    described = economy.describe().economy()
    print(described.id)
    print_table(HEADER, rows(described), labels=len(HEADER))
