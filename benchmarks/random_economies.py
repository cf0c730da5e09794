"""Random valid economies for `sweep.py`. Each function returns an environment id and its arguments."""

import numpy as np

import ham_env


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_chain(rng, most=25):
    """An AR(1), or a chain with persistent states of its own, some of them rare, and perhaps no job."""
    states = int(rng.integers(2, most + 1))
    if rng.random() < 0.5:
        method = ham_env.rouwenhorst if rng.random() < 0.5 else ham_env.tauchen
        persistence = 1 - log_uniform(rng, 0.02 if method is ham_env.rouwenhorst else 2 / states**2, 1)
        return method(states, rng.uniform(0.05, 0.8), persistence)
    labor = np.sort(np.exp(rng.normal(0, rng.uniform(0.1, 1), states)))
    labor[0] *= rng.random() > 0.15
    popular = rng.dirichlet(np.full(states, 0.7)) + 1e-3
    jumps = (rng.dirichlet(np.ones(states), states) + 0.02) * popular
    stay = rng.uniform(0, 0.97) * np.sqrt(rng.uniform(0.3, 1, (states, 1)))
    return labor, stay * np.eye(states) + (1 - stay) * jumps / jumps.sum(axis=1, keepdims=True)


def plain(rng):
    """Wide ranges of `Aiyagari-v0`'s preferences, chain, firm and limits."""
    (labor, transition), unit = random_chain(rng), 10 ** rng.uniform(-3, 7) if rng.random() < 0.6 else 1.0
    discount, aversion = 1 - log_uniform(rng, 0.005, 0.2), log_uniform(rng, 0.5, 10)
    share, depreciation, patience = (
        rng.uniform(0.2, 0.5),
        (1 / discount - 1) * rng.uniform(0.5, 4),
        1 / discount - 1,
    )
    intensity = (share / (patience + depreciation)) ** (1 / (1 - share))
    wage = (1 - share) * intensity**share
    natural = wage * labor.min() / patience  # at the highest rate that a greedy economy can have
    noisy = rng.random() < 0.15
    arguments = {
        "labor": unit * labor,
        "transition": transition,
        "discount": discount,
        "risk_aversion": aversion,
        "capital_share": share,
        "depreciation": depreciation,
        "home_production": unit * wage * rng.uniform(0.02, 0.3) * (labor.min() == 0 or rng.random() < 0.3),
        "borrowing_limit": unit * natural * rng.uniform(0, 0.3 if noisy else 0.95) * (rng.random() < 0.4),
        "max_assets": unit * intensity * labor.max() * log_uniform(rng, 3, 3000),
        "temperature": (unit * wage) ** (1 - aversion) * log_uniform(rng, 1e-4, 0.02) * noisy,
    }
    return "Aiyagari-v0", arguments


def with_parts(rng):
    """A firm, with any of hours, a government, growth, permanent types and job loss."""
    labor, transition = random_chain(rng, 9)
    labor = np.maximum(labor, 0.1 * labor.mean())
    arguments = {"labor": labor, "transition": transition}
    if rng.random() < 0.2:  # permanent differences in labour
        arguments = {
            "labor": np.kron([1, log_uniform(rng, 1.2, 4)], labor),
            "transition": np.kron(np.eye(2), transition),
            "shares": np.kron(rng.dirichlet([4, 4]), np.full(len(labor), 1 / len(labor))),
        }
    patience = log_uniform(rng, 0.008, 0.2)
    arguments = production(rng, arguments, patience)
    if rng.random() < 0.25:
        arguments |= {
            "discount_types": int(rng.integers(2, 5)),
            "discount_spread": patience * rng.uniform(0.05, 0.5),
        }
    if rng.random() < 0.2:
        wage = (1 - arguments["capital_share"]) * intensity(arguments, patience) ** arguments["capital_share"]
        arguments |= {"job_loss_elasticity": rng.uniform(-3, 3), "reference_wage": wage}
    if rng.random() < 0.3:
        arguments["borrowing_limit"] = np.min(arguments["labor"]) * rng.uniform(0, 0.05) / patience
    return "Aiyagari-v0", arguments


def life_cycle(rng):
    """A life of 60 years, in periods of one to five years."""
    ages = int(rng.integers(12, 61))
    years, working, age = 60 / ages, int(ages * rng.uniform(0.6, 0.8)), np.arange(ages) / ages
    labor, transition = random_chain(rng, 4)
    hazard = log_uniform(rng, 1e-4, 2e-3) * np.exp(rng.uniform(3, 5) * age)
    arguments = {
        "labor": np.maximum(labor, 0.1 * labor.mean()),
        "transition": transition,
        "age_profile": np.exp(rng.uniform(0, 4) * age * (1 - age)) * (np.arange(ages) < working),
        "survival": np.append(np.exp(-years * hazard[:-1]), 0),
        "working_years": working,
        "replacement_rate": rng.uniform(0, 0.6),
        "population_growth": years * rng.uniform(-0.005, 0.02),
    }
    arguments = production(rng, arguments, 0.04 * years)
    return "LifeCycle-v0", arguments | {"discount": rng.uniform(0.94, 1.01) ** years}


def bonds(rng):
    """Huggett's market, with a flat tax or with the government's debt as the supply of bonds."""
    (labor, transition), patience = random_chain(rng, 9), log_uniform(rng, 0.004, 0.1)
    labor = np.maximum(labor, 0.1 * labor.mean()) * unit_of_money(rng)
    arguments = {
        "labor": labor,
        "transition": transition,
        "discount": 1 / (1 + patience),
        "risk_aversion": log_uniform(rng, 0.7, 5),
        "borrowing_limit": labor.min() * rng.uniform(0.05, 0.5) / patience,
        "max_assets": labor.max() * log_uniform(rng, 3, 30) / patience,
        "labor_tax": rng.uniform(0, 0.3) * (rng.random() < 0.5),
    }
    if rng.random() < 0.5:
        debt, spending = rng.uniform(0, 0.05) / patience, rng.uniform(0, 0.2)
        arguments |= {
            "debt_to_output": debt,
            "spending_to_output": spending,
            "balance": "labor_tax",
            "labor_tax": 0,
        }
    return "Huggett-v0", arguments


def cycle(rng):
    """Krusell and Smith's economy, with booms and recessions of unequal length and depth."""
    good = rng.uniform(0.03, 0.06)
    return "KrusellSmith-v0", {
        "persistence_bad": 1 - 1 / log_uniform(rng, 2, 20),
        "persistence_good": 1 - 1 / log_uniform(rng, 4, 100),
        "productivity_bad": 1 - log_uniform(rng, 0.005, 0.1),
        "productivity_good": 1 + rng.uniform(0, 0.03),
        "unemployment_good": good,
        "unemployment_bad": good * rng.uniform(1, 2.4),
        "discount": rng.uniform(0.975, 0.992),
        "risk_aversion": log_uniform(rng, 0.8, 4),
        "benefit": rng.uniform(0.05, 0.5),
    }


def unit_of_money(rng):
    return 10 ** rng.uniform(-3, 6) if rng.random() < 0.5 else 1.0


def intensity(arguments, rate):
    """Capital per unit of labour at this interest rate."""
    share = arguments["capital_share"]
    return (share / (rate + arguments["depreciation"])) ** (1 / (1 - share))


def production(rng, arguments, patience):
    """With preferences, a firm and a government, for periods of this rate of time preference."""
    aversion, hours = log_uniform(rng, 0.7, 6), rng.choice(["fixed", "frisch", "share"])
    arguments = arguments | {
        "labor": arguments["labor"] * unit_of_money(rng),
        "discount": 1 / (1 + patience),
        "risk_aversion": aversion,
        "capital_share": rng.uniform(0.25, 0.42),
        "depreciation": min(patience * rng.uniform(1, 3), 0.8),
        "consumption_share": rng.uniform(0.25, 0.7) if hours == "share" else 1.0,
        "temperature": 0,
        "home_production": 0,
    }
    capital = intensity(arguments, patience)
    arguments["max_assets"] = capital * arguments["labor"].max() * log_uniform(rng, 10, 100)
    if hours == "frisch":
        earnings = capital ** arguments["capital_share"] * arguments["labor"].mean()
        weight = earnings ** (1 - aversion) * log_uniform(rng, 0.5, 3)
        arguments |= {
            "frisch": log_uniform(rng, 0.2, 2),
            "work_disutility": weight,
            "max_hours": rng.uniform(1.5, 4),
        }
    elif rng.random() < 0.3:
        arguments["growth"] = patience * rng.uniform(0, 0.4)
    return arguments | (government(rng, arguments, patience) if rng.random() < 0.8 else {})


def government(rng, arguments, rate):
    """Purchases take about what the drawn taxes leave, so that the instrument ends near its drawn value."""
    limits = {"labor_tax": 0.35, "capital_tax": 0.4, "consumption_tax": 0.25}
    policy = {name: rng.uniform(0, most) * (rng.random() < 0.7) for name, most in limits.items()}
    if rng.random() < 0.25:
        return {name: policy[name] for name in ("labor_tax", "capital_tax")}
    share, depreciation = arguments["capital_share"], arguments["depreciation"]
    capital = share / (rate + depreciation)  # over output
    debt = capital * rng.uniform(-0.1, 0.35) * (rng.random() < 0.7)
    left = policy["labor_tax"] * (1 - share) + policy["consumption_tax"] * 0.55 - rate * debt
    left += policy["capital_tax"] * rate * (capital + debt)
    transfer = max(left, 0) * rng.uniform(0.2, 0.6)
    policy |= {
        "debt_to_output": debt,
        "transfer_to_output": transfer,
        "spending_to_output": max(left - transfer, 0),
    }
    instruments = {name: (name,) for name in limits} | {"income_tax": ("labor_tax", "capital_tax")}
    instruments |= {name: (f"{name}_to_output",) for name in ("transfer", "spending")}
    balance = str(rng.choice(list(instruments))) if left > 0.02 else "labor_tax"
    policy["progressivity"] = rng.uniform(0, 0.3) * (rng.random() < 0.3)
    return {name: value for name, value in policy.items() if name not in instruments[balance]} | {
        "balance": balance
    }


def reform(rng, economy):
    """The arguments of `solve_transition` for a change that lasts, fades, is phased in or is announced."""
    arguments, balance = economy.arguments, economy.government.balance
    changes = {"labor_tax": rng.uniform(0, 0.1), "capital_tax": rng.uniform(0, 0.1)}
    changes = {} if balance == "income_tax" else {name: changes[name] for name in changes if name != balance}
    changes["consumption_tax" if balance != "consumption_tax" else "labor_tax"] = rng.uniform(0, 0.05)
    changes["progressivity"] = rng.uniform(0, 0.1)
    if "productivity" in arguments:
        changes["productivity"] = rng.uniform(-0.1, 0.15)
    if arguments.get("debt_to_output"):
        changes["debt_to_output"] = arguments["debt_to_output"] * rng.uniform(-0.3, 0.3)
    if "replacement_rate" in arguments:
        changes["replacement_rate"] = -arguments["replacement_rate"] * rng.uniform(0, 1)
    name = str(rng.choice(list(changes)))
    old = arguments.get(name, 0.0)
    new, timing = old + changes[name], rng.choice(["lasts", "fades", "phased", "announced"])
    return {
        "change": {name: [old] * int(rng.integers(1, 8)) + [new] if timing == "announced" else new},
        "decay": rng.uniform(0.5, 0.95) if timing == "fades" else None,
        "phase_in": int(rng.integers(2, 20)) if timing == "phased" else 1,
    }
