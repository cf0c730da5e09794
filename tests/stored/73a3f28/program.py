"""A user's program, written against release 73a3f28. Frozen: never adapt this file to the library.

It uses what that release's manual added to the one before. Each function returns numbers by name, and
`expected.json` holds what the release returned. With the release on PYTHONPATH, `python program.py` writes
that file and the stored files into the current folder.
"""

import contextlib
import io
import json
import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import ham_agents
import ham_env
from ham_agents import CFQI, CFQIConfig, cli, heads

SMALL = {"income_states": 3, "income_method": "rouwenhorst", "discount": 0.9, "max_assets": 40}
FISCAL = {"spending_to_output": 0.15, "debt_to_output": 0.5, "capital_tax": 0.2, "balance": "labor_tax"}
LEISURE = {"consumption_share": 0.4, "progressivity": 0.1, "consumption_tax": 0.05, "growth": 0.02}
LIVES = {
    "age_profile": [1, 1.5, 1.6, 0, 0],
    "survival": [0.99, 0.97, 0.9, 0.6, 0],
    "working_years": 3,
    "discount": 0.7,
    "depreciation": 0.5,
    "population_growth": 0.14,
    "max_assets": 5,
}
MONEY = {"labor": [5000, 50000], "max_assets": 1e6, "home_production": 0, "risk_aversion": 2}
ECONOMIES = {
    "plain": ("Aiyagari-v0", {"discount": 0.9}),
    "money": ("Aiyagari-v0", {"discount": 0.9, "temperature": 0, **MONEY}),
    "debt": ("Aiyagari1994-v0", SMALL | FISCAL),
    "leisure": ("Aiyagari1994-v0", SMALL | FISCAL | LEISURE),
    "patience": ("Aiyagari1994-v0", SMALL | {"discount_types": 2, "discount_spread": 0.01}),
    "hours": ("AiyagariHours-v0", SMALL),
    "bonds": ("Huggett-v0", {"debt_to_output": 2, "borrowing_limit": 0, "balance": "labor_tax"}),
    "borrowing": ("Aiyagari1994-v0", SMALL | {"borrowing_limit": 1, "capital_tax": 0.2}),
    "continuous": ("AiyagariContinuous-v0", {"discount": 0.9}),
    "assets": ("MultiAsset-v0", {"assets": 2, "discount": 0.9}),
    "assets-hours": ("MultiAsset-v0", {"assets": 2, "discount": 0.9, "frisch": 0.5}),
    "cycle": ("KrusellSmith-v0", {"discount": 0.9, "depreciation": 0.1}),
    "life": ("LifeCycle-v0", LIVES | {"consumption_share": 1}),
    "life-hours": ("LifeCycle-v0", LIVES),
    "own-tax": ("own_hooks:FrozenBrackets-v0", {"threshold": 1.2}),
    "own-leisure": ("own_hooks:FrozenLeisure-v0", {}),
    "own-life": ("own_hooks:FrozenLives-v0", {}),
}
SOLVED = ("leisure", "patience", "bonds", "life-hours", "own-tax", "own-leisure", "own-life")
PAPERS = {
    "aiyagari_mcgrattan_1998": "AiyagariMcGrattan1998-v0",
    "floden_2001": "Floden2001-v0",
    "huggett_1996": "Huggett1996-v0",
    "pijoan_mas_2006": "PijoanMas2006-v0",
}

# Each kind of fit: its settings, and the economies in which a policy of that kind is stored.
ICNN, SAMPLED = {"head": "icnn"}, {"backup": "sampled"}
FITS = {
    "planes": ({}, "money leisure borrowing continuous assets assets-hours cycle life own-tax"),
    "planes-sampled": (SAMPLED, "hours assets life-hours"),
    "icnn": (ICNN, "plain hours continuous assets cycle life-hours"),
    "icnn-sampled": (ICNN | SAMPLED, "plain continuous cycle"),
    "paper-planes": ({"planes": 8}, "leisure continuous"),
    "paper-planes-sampled": ({"planes": "paper", **SAMPLED}, "plain assets life"),
    "paper-icnn": ({"planes": 8, "iterations": 5, **ICNN}, "hours"),
    "paper-icnn-sampled": ({"planes": 8, "iterations": 5, **ICNN, **SAMPLED}, "money"),
    "convex-sampled": ({"head": "convex", "iterations": 3, **SAMPLED}, "plain"),
    "free": ({"stay_in_support": False, "regularizer": "quadratic"}, "debt"),
    "model": ({"reward": "spending"}, "debt hours leisure continuous cycle life own-tax"),
    # In these, the utility is known.
    "known-reward": ({}, "borrowing"),
    "known-utility": ({"reward": "spending"}, "plain leisure own-leisure"),
}
POLICIES = {f"{kind}-{name}": (kind, name) for kind, (_, names) in FITS.items() for name in names.split()}
EXPORTS = ("planes-leisure", "icnn-life-hours", "icnn-assets", "icnn-sampled-plain", "model-life")
HEADS = {
    "soft-planes": lambda: heads.SoftMaxAffine(context=1),
    "partial-icnn": lambda: heads.PartialICNN(context=1, noisy=True),
    "planes": lambda: heads.MaxAffine(planes=8, increasing=[0], lipschitz=5, bounds=(-9, 0)),
    "icnn": lambda: heads.ICNN(steps=5),
}
DATASETS = ("leisure", "life-hours", "own-tax", "own-leisure")
OPE_DATASET = "aiyagari/medium-1k-v0"


def flags(env_id, settings):
    return f"--env {env_id} " + " ".join(
        f"--set {name}={json.dumps(value, separators=(',', ':'))}" for name, value in settings.items()
    )


COMMANDS = {
    "exact-debt": f"exact {flags(*ECONOMIES['debt'])}",
    "transition-life": f"transition {flags(*ECONOMIES['life'])} --change replacement_rate=0.25 --phase-in 2",
    "optimize": f"optimize {flags(*ECONOMIES['life'])} --over replacement_rate=0.2:0.8 --points 3",
    "ope": f"ope --estimator wis --dataset {OPE_DATASET} --set bandwidth=0.2",
}
SAVED = ("optimize",)  # run with --out, which is slow
RESULTS = ("exact-debt",)  # whose printed result is stored


def make(name):
    env_id, settings = ECONOMIES[name]
    return gym.make(env_id, **settings)


def read(thing, *names):
    return {name: getattr(thing, name) for name in names}


def has(thing, names):
    """For members that are slow to call, or whose values may change."""
    return {f"has.{name}": hasattr(thing, name) for name in names.split()}


def equilibrium(name):
    result = ham_env.solve_equilibrium(make(name))
    figures = result.prices | result.statistics
    steady = "wage rent capital wealth debt spending transfer hours labor_tax income_tax pension payroll_tax"
    by_age = result.by_age if "life" in name else {}
    return {
        **{key: figures[key] for key in [*steady.split(), "bequests", "wealth_gini"] if key in figures},
        **{f"by_age.{key}": values for key, values in by_age.items()},
        **has(result, "to_frame plot"),
    }


def debt_path():
    before = ham_env.solve_equilibrium(make("debt"))
    reform = ham_env.solve_transition(before, {"debt_to_output": 0.8, "consumption_tax": 0.05}, phase_in=3)
    return {
        **{key: reform.path[key][[0, 1, 5, 25]] for key in ("labor_tax", "debt", "capital", "spending")},
        **read(reform.welfare, "gain", "steady_state_gain"),
        "wealth": before.to_frame().loc[["capital", "debt", "wealth"]].to_numpy()[:, 0],
        **has(reform, "to_frame plot"),
    }


def pension_path():
    reform = ham_env.solve_transition(make("life-hours"), {"replacement_rate": [0.5, 0.5, 0.25]})
    return {
        **{key: reform.path[key][[0, 1, 5]] for key in ("pension", "payroll_tax", "bequests", "capital")},
        **read(reform.welfare, "gain", "by_age", "newborn_gain"),
        "by_birth": reform.welfare.by_birth[:5],
        **has(reform.welfare, "to_frame plot"),
    }


def optimum():
    result = ham_env.optimize_policy(make("life"), {"replacement_rate": (0.3, 0.7)}, points=3)
    return {
        **read(result, "welfare_gain", "steady_state_gain", "newborn_gain"),
        "best": result.best["replacement_rate"],
        "status_quo": result.status_quo["replacement_rate"],
        "over": result.over["replacement_rate"],
        "at_edge": len(result.at_edge),
        "transition": result.transition.welfare.gain,
        "columns": {"replacement_rate", "welfare_gain", "share_gaining"} <= set(result.to_frame()),
        **has(result, "share_gaining curve intervals failures notes plot"),
    }


class Biased:
    """A critic that is 0.5 too high, and an actor that saves a little too much."""

    def __init__(self, env):
        self.optimum = ham_env.solve_household(env)

    def predict(self, observations):
        return 0.9 * self.optimum.predict(observations) + 0.1

    def predict_value(self, observations, actions):
        return self.optimum.predict_value(observations, actions) + 0.5


def diagnosis():
    data = ham_env.load_dataset(OPE_DATASET)
    env = data.make_env()
    algorithm = Biased(env)
    result = ham_env.diagnose(algorithm, env, data)
    measures = "consumption_loss greedy_loss overestimation error_on_data error_off_data"
    return {
        **read(result, *measures.split()),
        "logged": ham_env.exact_evaluators(env)["consumption_loss"](algorithm, None),
        **has(result, "uncovered uncovered_states by_state standard_errors measures to_frame plot"),
    }


def policy_values(name, state):
    values = ham_env.solve_policy(lambda batch: np.full((len(batch), 1), 0.2), make(name))
    return {
        "q": values.predict_value(state, [0.5]),
        "value": values.value(state),
        "standard_error": values.standard_error(state),
        "occupancy": values.occupancy.weights @ values.occupancy.observations,
        "regret": values.occupancy.weights @ values.occupancy.regret,
        **read(values, "value_at_reset", "consumption_loss", "loss_standard_error"),
        **has(values, "to_frame plot"),
    }


def nearest_rewards(dataset, policy, seed, share=0.2):
    distance = np.linalg.norm(policy.median_action(dataset.observations) - dataset.actions, axis=1)
    return dataset.rewards[distance <= np.quantile(distance, share)].mean() / (1 - dataset.task.discount)


def off_policy():
    from ham_agents.ope import doubly_robust, model_based, start_observations, wis

    data = ham_env.load_dataset(OPE_DATASET)
    policies = ham_env.load_policies("aiyagari")
    noisy = next(policies[name] for name in sorted(policies) if policies[name].stochastic)
    seen = data.observations[:3]
    actions = noisy.sample(seen, np.random.default_rng(0))
    results = ham_agents.run_ope(nearest_rewards, OPE_DATASET, settings={"share": 0.3})
    return {
        **{each.__name__: each(data, policies["saver"], 0) for each in (wis, model_based, doubly_robust)},
        "start": start_observations(data).mean(axis=0),
        "actions": actions,
        "log_probs": noisy.action_log_probs(seen, actions),
        **{key: results[0][key] for key in ("error", "rank_correlation", "regret", "consumption_loss")},
        **{key: [results[0][key][name] for name in sorted(policies)] for key in ("estimates", "values")},
        **has(noisy, "predict action_distribution"),
        **has(results, "to_frame summary plot"),
    }


def papers_economies():
    found = {}
    for module, env_id in PAPERS.items():
        env = gym.make(f"ham_agents.reproduce.{module}:{env_id}")
        start = env.reset(seed=0)[0]
        following, reward, *_ = env.step(np.full(env.action_space.shape, -0.3, "f"))
        found[env_id] = [*start, *following, reward]
    return found


def reproduction():
    from ham_agents.reproduce import PAPERS, Comparison, Reproduction, reproduce

    result = reproduce("huggett-1993", quick=True)
    first = result.comparisons[0]
    return {
        "published": [each.published for each in result.comparisons],
        "ours": [each.ours for each in result.comparisons],
        "types": [isinstance(result, Reproduction), isinstance(first, Comparison), "xu-2023" in PAPERS],
        **has(result, "summary differences notes rows name reference table to_dict to_frame plot save"),
        **has(first, "case difference differs"),
        **has(first.statistic, "label tolerance form"),
    }


SOLUTIONS = {
    **{f"equilibrium-{name}": partial(equilibrium, name) for name in SOLVED},
    "values-plain": partial(policy_values, "plain", [4.0, 1.0]),
    "values-life": partial(policy_values, "life", [0.2, 1.27, 1]),
    **{
        each.__name__: each
        for each in (debt_path, pension_path, optimum, diagnosis, off_policy, papers_economies, reproduction)
    },
}


def run(name):
    """What a command prints with --json, and the files that it saves, with each table's columns."""
    words = [*COMMANDS[name].split(), "--json", *["--out", name] * (name in SAVED)]
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(action="ignore"):
        cli.app(words, standalone_mode=False)
    files = {
        each.name: each.read_text().partition("\n")[0].split(",") if each.suffix == ".csv" else []
        for each in sorted(Path(name).glob("*"))
    }
    return json.loads(printed.getvalue()), files


def keys(value, prefix=""):
    if isinstance(value, list) and value:
        return keys(value[0], prefix)
    if not isinstance(value, dict):
        return []
    return [each for key, entry in value.items() for each in (prefix + key, *keys(entry, f"{prefix}{key}."))]


def headline(printed):
    numbers = printed | printed.get("after", {}) | printed.get("results", [{}])[0]
    names = ("z", "capital", "labor_tax", "welfare_gain", "newborn_gain", "gain_by_age", "error")
    return {name: numbers[name] for name in names if name in numbers}


def open_dataset(folder, name):
    data = ham_env.load_dataset(folder / f"dataset-{name}.h5")
    env = data.make_env()
    start = env.reset(seed=0)[0]
    following, reward, *_ = env.step(data.actions[0])
    arrays = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
    return {
        "sums": [each.sum(dtype=float) for each in read(data, *arrays).values()],
        "log_probs": data.action_log_probs()[:3],
        "step": [*start, *following, reward],
        "discount": data.task.discount,
        "z": data.z,
    }


def answers(policy, folder, name):
    """Q at some logged rows, the greedy actions in their states, and Q at those actions."""
    rows = json.loads((folder / "rows.json").read_text())[POLICIES[name][1]]
    seen, actions = (np.array(each, "f") for each in rows)
    greedy = policy.predict(seen)
    return {
        "q": policy.predict_value(seen, actions),
        "greedy": greedy,
        "greedy_q": policy.predict_value(seen, greedy),
    }


def open_policy(folder, name):
    policy = ham_agents.load(folder / f"policy-{name}.h5")
    settings = FITS[POLICIES[name][0]][0]
    kept = all(getattr(policy.config, key) == value for key, value in settings.items())
    return answers(policy, folder, name) | {"z": policy.z, "gamma": policy.gamma, "settings": kept}


def open_export(folder, name):
    import d3rlpy

    return answers(d3rlpy.load_learnable(str(folder / f"policy-{name}.d3")), folder, name)


def open_weights(folder):
    """`load_model` reads what `save_model` wrote, into any export with the same spaces."""
    algorithm = ham_agents.load(folder / "policy-icnn-sampled-plain.h5").to_d3rlpy()
    algorithm.load_model(str(folder / "weights-icnn-plain.pt"))
    return answers(algorithm, folder, "icnn-plain")


def regression():
    inputs = np.random.default_rng(0).uniform(0.1, 1, (200, 2))
    return inputs, inputs[:, 0] * np.log(inputs[:, 1])


def open_head(folder, name):
    return {"values": heads.load(folder / f"head-{name}.h5").predict(regression()[0][:5])}


FILES = {
    **{f"dataset-{name}": partial(open_dataset, name=name) for name in DATASETS},
    **{f"policy-{name}": partial(open_policy, name=name) for name in POLICIES},
    **{f"export-{name}": partial(open_export, name=name) for name in EXPORTS},
    **{f"head-{name}": partial(open_head, name=name) for name in HEADS},
    "weights": open_weights,
}


def fit(kind, env):
    """Only the release runs this, so it may use that release's private modules."""
    config = CFQIConfig(**FITS[kind][0])
    if kind == "known-utility":
        return CFQI(config, ham_env.solve_household(env, grid_points=50))
    policy = config.create()
    if kind == "known-reward":
        from ham_env.economy.utility import Power

        policy.build_with_env(env)
        policy.fit_shocks([[6, 3, 1], [2, 6, 2], [1, 3, 6]], Power(2.0, 0.1))
    else:
        policy.fit(ham_env.collect(env, 200 if "convex" in kind else 800, seed=0))
    return policy


def write_files(folder):
    logs = {name: ham_env.collect(make(name), 100, "random", seed=1) for _, name in POLICIES.values()}
    rows = {name: [log.observations[:6].tolist(), log.actions[:6].tolist()] for name, log in logs.items()}
    (folder / "rows.json").write_text(json.dumps(rows) + "\n")
    for name in DATASETS:
        logs[name].save(folder / f"dataset-{name}.h5", overwrite=True)
    for name, (kind, economy) in POLICIES.items():
        if not (path := folder / f"policy-{name}.h5").exists():
            fit(kind, make(economy)).save(path)
    for name in EXPORTS:
        ham_agents.load(folder / f"policy-{name}.h5").to_d3rlpy().save(str(folder / f"policy-{name}.d3"))
    algorithm = ham_agents.load(folder / "policy-icnn-plain.h5").to_d3rlpy()
    algorithm.save_model(str(folder / "weights-icnn-plain.pt"))
    for name, head in HEADS.items():
        if not (path := folder / f"head-{name}.h5").exists():
            head().fit(*regression()).save(path)
    algorithms = ["cfqi", "cfqi-spending", "td3+bc"]
    ham_agents.run_benchmark(algorithms, "aiyagari/medium-1k-v0", folder / "benchmark", seeds=1, steps=20)
    ham_agents.run_ope(["wis", "model-based"], OPE_DATASET, folder / "ope")
    for picture in [*folder.glob("*/*.png"), *folder.glob("*/*.pdf")]:
        picture.unlink()


def record(folder):
    write_files(folder)
    expected = {name: reader(folder) for name, reader in FILES.items()}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        expected |= {name: solve() for name, solve in SOLUTIONS.items()}
        for name in COMMANDS:
            printed, files = run(name)
            expected[f"ham {name}"] = {"keys": keys(printed), "files": files, "numbers": headline(printed)}
            if name in RESULTS:
                (folder / f"result-{name}.json").write_text(json.dumps(printed, indent=2) + "\n")
    shutil.rmtree(folder / "__pycache__", ignore_errors=True)
    lines = [f'"{key}": {json.dumps(value, default=lambda x: x.tolist())}' for key, value in expected.items()]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path.cwd())
