"""`ham exact` and `ham solve`: a stationary equilibrium, of the true model or from data."""

from functools import partial

from typer import Exit

from ham_agents.cli.options import LearningOptions, OutputOptions, SolvedEconomyOptions
from ham_agents.cli.output import NOT_CONVERGED, prepare_folder, present
from ham_agents.cli.panel_options import PanelOptions

FILES = ("policy.h5", "policy.csv", "distribution.csv", "ages.csv")
PLOTS = ("equilibrium", "lorenz", "market", "cycle", "ages")


def exact(economy: SolvedEconomyOptions, output: OutputOptions) -> None:
    """Compute the stationary equilibrium of the true model.

    \b
    Examples:
      ham exact --env Aiyagari1994-v0 --set risk_aversion=5
      ham exact --calibrate discount --target capital_to_output=3
    """
    from ham_agents.cli.equilibrium_report import report
    from ham_agents.cli.solving import solve_exactly

    prepare_folder(output.out, output.overwrite, FILES, PLOTS)
    present(report(solve_exactly(economy)), output.out, output.as_json)


def solve(
    economy: SolvedEconomyOptions, learning: LearningOptions, survey: PanelOptions, output: OutputOptions
) -> None:
    """Estimate a stationary equilibrium from data.

    The data come from the simulator, from a dataset of transitions (--data) or from a survey (--panel).
    The result is printed beside the exact equilibrium.

    The default is a model-based estimate: it estimates the utility and the income process, and solves that
    model. It runs no fitted Q-iteration.

    --head max_affine runs ConcaveHAM (Xu et al. 2023) instead. It alternates Concave Fitted Q-Iteration
    (CFQI) with an update of prices. --algo runs that loop with another learner.

    \b
    Examples:
      ham solve --head max_affine
      ham solve --algo td3+bc --steps 2000
      ham solve --data aiyagari/uniform-10k-v0
      ham solve --panel survey.csv --id person --time year --income wage
    """
    from ham_agents.cli.equilibrium_report import report
    from ham_agents.cli.solving import estimate, save_point_estimate

    prepare_folder(output.out, output.overwrite, FILES, PLOTS)
    found = estimate(economy, learning, survey, partial(save_point_estimate, report, output.out))
    present(report(found), output.out, output.as_json)
    if not found.main.converged:
        raise Exit(NOT_CONVERGED)
