from ham_agents.cli import options
from ham_agents.cli.terminal import present


def exact(
    env: options.Env = None,
    assignments: options.Set = None,
    config: options.Config = None,
    temperature: options.Temperature = None,
    regularizer: options.Regularizer = "entropy",
    out: options.Out = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Compute the exact equilibrium from the true model."""
    from ham_agents.workflows.comparison import Comparison, reserve
    from ham_agents.workflows.settings import economy_from, gather
    from ham_env import solve_equilibrium

    economy = economy_from(*gather(env, config, assignments, temperature))
    reserve(out, overwrite)
    result = solve_equilibrium(economy, regularizer=regularizer)
    present(Comparison(None, result, regularizer, settings={}), as_json, out)
