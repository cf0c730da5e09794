"""Races of the exact solvers against sequence-jacobian and HARK. `speed.py` runs them.

Each prints both sides' errors against a far finer grid, so that a race is seen to be at equal accuracy.
"""

import gymnasium as gym
import numpy as np
from scipy.optimize import brentq
from timing import race

import ham_env
from ham_env.market.paths.reform import TOLERANCE

POINTS = 500
LEVELS, CHAIN = ham_env.tauchen(7, 0.4, 0.6)
GOVERNMENT = {"spending_to_output": 0.2, "debt_to_output": 0.6, "balance": "labor_tax"}
PREFERENCES = {"beta": 0.96, "eis": 1 / 3, "frisch": 0.5, "vphi": 1.0}


def show_rate_errors(rates, env):
    finest = ham_env.solve_equilibrium(env, grid_points=8000).interest_rate
    print(
        "  error against 8,000 nodes, in points:", {k: f"{100 * (r - finest):+.5f}" for k, r in rates.items()}
    )


def show_path_errors(paths, *arguments):
    finest = ham_env.solve_transition(*arguments, grid_points=4000).path["capital"][1:200]
    errors = {name: f"{np.abs(path / finest - 1).max():.4%}" for name, path in paths.items()}
    print("  largest error in capital against 4,000 nodes:", errors)


def equilibrium():
    from sequence_jacobian import grids
    from sequence_jacobian.hetblocks.hh_sim import hh

    env = gym.make("Aiyagari1994-v0", income_sd=0.2, income_persistence=0.6, risk_aversion=3)
    labor, transition = ham_env.tauchen(7, 0.2, 0.6)
    mean_labor, grid = env.unwrapped.economy.labor, grids.asset_grid(0, 150, POINTS)
    rates = {}

    def excess(rate):
        intensity = (0.36 / (rate + 0.08)) ** (1 / 0.64)
        income = 0.64 * intensity**0.36 * labor
        inputs = {"a_grid": grid, "y": income, "r": rate, "beta": 0.96, "eis": 1 / 3, "Pi": transition}
        return hh.steady_state(inputs)["A"] - intensity * mean_labor

    times = race(
        lambda: rates.update(ours=ham_env.solve_equilibrium(env).interest_rate),
        lambda: rates.update(peer=brentq(excess, 0.01, 0.041, xtol=1e-8)),
        5,
    )
    show_rate_errors(rates, env)
    return times


def peer_model(hours):
    """A firm, a government whose labour tax balances its budget, and one of the peer's own households."""
    import sequence_jacobian as sj
    from sequence_jacobian.hetblocks import hh_labor, hh_sim

    def fixed_inputs(w, tau):
        a_grid, Pi, y = sj.grids.asset_grid(0, 150, POINTS), CHAIN, (1 - tau) * w * LEVELS
        return a_grid, Pi, y

    def chosen_inputs(w, tau):
        a_grid, Pi, we, T = sj.grids.asset_grid(0, 150, POINTS), CHAIN, (1 - tau) * w * LEVELS, 0 * LEVELS
        return a_grid, Pi, we, T

    def labor_supply(n):
        ne = LEVELS[:, None] * n
        return ne

    @sj.simple
    def firm_and_government(K, L, Z, B, G):
        Y = Z * K(-1) ** 0.36 * L**0.64
        r, w = 0.36 * Y / K(-1) - 0.08, 0.64 * Y / L
        tau = (G * Y + (1 + r) * B(-1) - B) / (w * L)
        return Y, r, w, tau

    @sj.simple
    def assets(A, K, B):
        excess_assets = A - K - B
        return excess_assets

    @sj.simple
    def labor(NE, L):
        excess_labor = NE - L
        return excess_labor

    if not hours:
        return sj.create_model([hh_sim.hh.add_hetinputs([fixed_inputs]), firm_and_government, assets])
    household = hh_labor.hh.add_hetinputs([chosen_inputs]).add_hetoutputs([labor_supply])
    return sj.create_model([household, firm_and_government, assets, labor])


def peer_steady_state(model, guess, spending=0.0, debt=0.0):
    """From a `guess` of capital and labour, by MINPACK's method in the interest rate and labour."""
    from scipy.optimize import root

    found = {}

    def residuals(point):
        rate, labor = point[0] / 100, point[1]
        capital = labor * (0.36 / (rate + 0.08)) ** (1 / 0.64)
        given = {"K": capital, "L": labor, "Z": 1.0, "G": spending, "B": debt * capital**0.36 * labor**0.64}
        found["steady"] = steady = model.steady_state(PREFERENCES | given)
        # As a log, excess supply is nearer a line. In levels, the peer's own solvers fail from this start.
        return np.log(steady["A"] / (capital + given["B"])), steady["excess_labor"]

    result = root(residuals, [100 * guess[0], guess[1]], options={"xtol": 1e-5, "eps": 1e-8, "factor": 0.1})
    assert np.abs(result.fun).max() < 1e-4, result.message
    return found["steady"]


def productivity_path(hours):
    """Both start from their own steady state. The peer has its usual 300 periods, and our tolerance."""
    env, model = gym.make("AiyagariHours-v0" if hours else "Aiyagari1994-v0"), peer_model(hours)
    start, paths = ham_env.solve_equilibrium(env, grid_points=POINTS), {}
    if hours:
        steady = peer_steady_state(model, (start.interest_rate, start.labor))
    else:
        given = PREFERENCES | {"L": start.labor, "Z": 1.0, "B": 0.0, "G": 0.0}
        steady = model.solve_steady_state(given, {"K": (6.5, 8.0)}, {"excess_assets": 0.0}, solver="brentq")
    unknowns, targets = ["K", "L"][: 1 + hours], ["excess_assets", "excess_labor"][: 1 + hours]
    shock = {"Z": 0.05 * 0.9 ** np.arange(300)}

    def ours():
        paths["ours"] = ham_env.solve_transition(start, {"productivity": 1.05}, 0.9).path["capital"][1:200]

    def peer():
        found = model.solve_impulse_nonlinear(
            steady, unknowns, targets, shock, tol=TOLERANCE * steady["K"], verbose=False
        )
        paths["peer"] = steady["K"] + found["K"][:199]

    times = race(ours, peer, 5)
    show_path_errors(paths, env, {"productivity": 1.05}, 0.9)
    return times


def government_steady_state():
    """Both start from the environment's default prices and hours."""
    env, model, rates = gym.make("AiyagariHours-v0", **GOVERNMENT), peer_model(hours=True), {}
    guess = env.unwrapped.z[1] - 0.08, env.unwrapped.economy.labor
    times = race(
        lambda: rates.update(ours=ham_env.solve_equilibrium(env, grid_points=POINTS).interest_rate),
        lambda: rates.update(peer=peer_steady_state(model, guess, 0.2, 0.6)["r"]),
        2,
    )
    show_rate_errors(rates, env)
    return times


def government_path():
    """Debt rises from 0.6 to 1 of output. Each side's time includes finding its last steady state."""
    env, model, paths = gym.make("AiyagariHours-v0", **GOVERNMENT), peer_model(hours=True), {}
    start = ham_env.solve_equilibrium(env, grid_points=POINTS)
    first = peer_steady_state(model, (start.interest_rate, start.labor), 0.2, 0.6)

    def ours():
        paths["ours"] = ham_env.solve_transition(start, {"debt_to_output": 1.0}).path["capital"][1:200]

    def peer():
        last = peer_steady_state(model, (first["r"], first["L"]), 0.2, 1.0)
        debt = {"B": (first["B"] - last["B"]) * 0.9 ** np.arange(1, 301)}
        markets = ["K", "L"], ["excess_assets", "excess_labor"]
        found = model.solve_impulse_nonlinear(
            last, *markets, debt, ss_initial=first, tol=TOLERANCE * last["K"], verbose=False
        )
        paths["peer"] = last["K"] + found["K"][:199]

    times = race(ours, peer, 2)
    show_path_errors(paths, env, {"debt_to_output": 1.0})
    return times


def life_cycle():
    """`LifeCycle-v0`'s household with fixed hours. Each side gets the fewest nodes for one accuracy."""
    from HARK.ConsumptionSaving.ConsMarkovModel import MarkovConsumerType
    from HARK.distributions import DiscreteDistributionLabeled

    env = gym.make("LifeCycle-v0", consumption_share=1.0)
    economy, ages = env.unwrapped.economy, 66
    budget, survival = economy.budget, economy.arguments["survival"]
    income = budget.cash([0.0], *economy.states.columns.values()).reshape(ages, 2)
    assets = np.linspace(0, 15, 61)
    cash = income[..., None] + budget.returns[0] * assets
    states = np.array(
        [[a, labor, age] for age in range(ages) for labor in economy.arguments["labor"] for a in assets]
    )

    def certain(amount):
        return DiscreteDistributionLabeled(
            np.ones(1), np.array([[1.0], [amount]]), var_names=["PermShk", "TranShk"]
        )

    def peer(points):
        agent = MarkovConsumerType(CRRA=2.0, DiscFac=0.97, aXtraMax=60, aXtraCount=points, aXtraNestFac=1)
        agent.T_cycle, agent.MrkvArray = ages - 1, [np.array(economy.arguments["transition"])] * (ages - 1)
        agent.Rfree, agent.PermGroFac = (
            [np.full(2, budget.returns[0])] * (ages - 1),
            [np.ones(2)] * (ages - 1),
        )
        agent.LivPrb = [np.full(2, each) for each in survival[:-1]]
        agent.IncShkDstn = agent.PermShkDstn = agent.TranShkDstn = [
            [*map(certain, row)] for row in income[1:]
        ]
        return agent

    def peer_consumption(points):
        agent = peer(points)
        agent.solve()
        return np.array(
            [[each.cFunc[s](cash[age, s]) for s in (0, 1)] for age, each in enumerate(agent.solution)]
        )

    def our_consumption(points):
        return cash - ham_env.solve_household(env, points).best_savings(states).reshape(cash.shape)

    finest, chosen = our_consumption(8000), {}
    for name, consumption in (("ours", our_consumption), ("peer", peer_consumption)):
        errors = (
            (points, np.abs(consumption(points) / finest - 1).mean())
            for points in (48, 70, 100, 140, 200, 280, 400)
        )
        chosen[name] = next(each for each in errors if each[1] < 5e-5)
    print("  nodes, and the mean error in consumption against 8,000 nodes:", chosen)
    return race(lambda: ham_env.solve_household(env, chosen["ours"][0]), peer(chosen["peer"][0]).solve, 9)
