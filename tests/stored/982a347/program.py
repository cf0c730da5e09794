"""A user's program, written against release 982a347. Frozen: never adapt this file to the library.

It uses what that release's manual shows or names. Each function returns numbers by name, and `expected.json`
holds what the release returned. With the release on PYTHONPATH and MINARI_DATASETS_PATH=minari,
`python program.py` writes that file and the stored files into the current folder.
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
from ham_agents import CFQIConfig, ConcaveHAMConfig, cli
from ham_env.panel import estimate_dynamics

TAXES = {"labor_tax": 0.2, "capital_tax": 0.1}
TYPES = {"labor": [0.5, 1, 1, 2], "transition": np.kron(np.eye(2), [[0.6, 0.4], [0.2, 0.8]]).tolist()}
ECONOMIES = {
    "noisy": ("Aiyagari-v0", {}),
    "taxes": ("Aiyagari1994-v0", {"borrowing_limit": 1, "income_states": 3, **TAXES}),
    "types": ("Aiyagari-v0", {"temperature": 0, "max_assets": 80, "shares": [0.1, 0.2, 0.2, 0.5], **TYPES}),
    "job_loss": ("Aiyagari-v0", {"temperature": 0, "job_loss_elasticity": 1}),
    "hours": ("AiyagariHours-v0", {"income_states": 3, **TAXES}),
    "continuous": ("AiyagariContinuous-v0", {"temperature": 0}),
    "bonds": ("Huggett-v0", {}),
    "assets": ("MultiAsset-v0", {"assets": 2}),
    "cycle": ("KrusellSmith-v0", {"discount": 0.96, "depreciation": 0.08}),
    "own": ("own_parts:FrozenCES-v0", {"caution": 2, "substitution": 0.6}),
    "own_taxed": ("own_parts:FrozenTaxed-v0", {}),
    "own_bonds": ("own_parts:FrozenBonds-v0", {}),
    "own_assets": ("own_parts:FrozenAssets-v0", {}),
}
REFORMS = {
    "taxes": ({"labor_tax": 0.3}, None),
    "hours": ({"productivity": 1.05}, 0.8),
    "bonds": ({"borrowing_limit": 4.5}, None),
    "own": ({"substitution": 0.65}, None),
}
# Each stored policy's dataset, and its settings.
POLICIES = {
    **{name: (name, {"reward": "spending"}) for name in ("taxes", "hours", "bonds", "cycle", "own")},
    "bonds-planes": ("bonds", {"planes": 8}),
    "hours-planes": ("hours", {"planes": 8}),
    "cycle-planes": ("cycle", {"planes": 8}),
    "types-planes": ("types", {"planes": 8}),
    "assets-planes": ("assets", {"planes": 8}),
    "continuous-planes": ("continuous", {"planes": 8, "backup": "sampled"}),
}
DATASETS = sorted({dataset for dataset, _ in POLICIES.values()})
PANEL = "--panel panel.csv --id id --time year --income pay --bootstrap 3"
SMALL = "--env Aiyagari1994-v0 --set income_states=3"
COMMANDS = {
    "exact": f"exact {SMALL} --set labor_tax=0.2 --calibrate discount --target capital_to_output=3",
    "exact-hours": "exact --env AiyagariHours-v0 --set income_states=3",
    "exact-bonds": "exact --env Huggett-v0",
    "exact-assets": "exact --env MultiAsset-v0 --set assets=2",
    "exact-cycle": "exact --env KrusellSmith-v0 --set discount=0.96 --set depreciation=0.08",
    "solve": "solve --samples 1000 --temperature 0",
    "solve-head": "solve --head max_affine --samples 2000 --rounds 8",
    "solve-data": "solve --data aiyagari/uniform-1k-v0 --temperature 0",
    "solve-cycle": "solve --data krusell-smith/uniform-10k-v0 --set discount=0.96",
    "solve-panel": f"solve {PANEL} --dynamics hidden",
    "transition": f"transition {SMALL} --change labor_tax=0.2",
    "transition-bonds": "transition --env Huggett-v0 --change borrowing_limit=4.5",
    "transition-panel": f"transition {PANEL} --levels 3 --change productivity=1.02 --decay 0.5",
    "huggett": "reproduce --huggett",
    "table-ii": "reproduce --table-ii",
}
RESULTS = ("exact-hours", "exact-cycle", "solve")  # whose result.json is stored
SAVED = (*RESULTS, "transition-panel")  # run with --out, which is slow
ARRAYS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
PRICES = ("z", "wage", "rent", "interest_rate", "capital", "labor")


def make(name):
    env_id, settings = ECONOMIES[name]
    return gym.make(env_id, **settings)


def read(thing, *names):
    return {name: getattr(thing, name) for name in names}


def observations(env):
    return ham_env.collect(env, 100, "random", seed=0).observations[::25]


def incomes():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(300, 6)).cumsum(axis=1) / 6 + rng.normal(size=(300, 6)) / 5
    lines = [f"{i},{2000 + t},{pay:.2f}" for (i, t), pay in np.ndenumerate(np.exp(logs + 10))]
    Path("panel.csv").write_text("\n".join(["id,year,pay", *lines]))
    return {"source": "panel.csv", "id": "id", "time": "year", "income": "pay"}


def equilibrium(name):
    result = ham_env.solve_equilibrium(make(name))
    again = gym.make(ECONOMIES[name][0], **result.economy.arguments)
    mass, assets = result.distribution.mass, result.distribution.assets
    # The others are errors of the solver, or move with its grid.
    steady = ("output", "hours", "transfer", "wealth_gini", "top_10_share", "mean_mpc", "output_sd")
    return {
        **read(result, *(PRICES[:4] if "bonds" in name else PRICES), "converged"),
        **{key: value for key, value in result.statistics.items() if key in steady},
        "discount": result.economy.discount,
        "mass": mass.sum(),
        "mean_square_assets": mass.sum(axis=0) @ assets**2,
        "actions": result.policy.predict(observations(again)),
    }


def calibration():
    result = ham_env.solve_equilibrium(make("taxes"), calibrate={"discount": ("capital_to_output", 2.8)})
    return {"discount": result.economy.arguments["discount"]}


def regularized():
    env = make("noisy")
    result = ham_env.solve_equilibrium(env, temperature=0.05, regularizer="quadratic", grid_points=200)
    market = ham_env.EquilibriumWrapper(env)
    update = market.update(ham_env.solve_household(env), periods=1)
    return read(result, *PRICES) | {"update": update, "moved": market.z}


def household(name):
    env = make(name)
    optimum, seen = ham_env.solve_household(env), observations(env)
    actions = np.full((len(seen), *env.action_space.shape), 0.2)
    score = ham_env.evaluate(lambda batch: 0.98 * optimum.predict(batch) - 0.02, env)
    return {
        "value": optimum.value(seen),
        "q": optimum.predict_value(seen, actions),
        "shape": optimum.sample_action(seen).shape,
        **{f"score.{key}": value for key, value in read(score, "value", "consumption_loss").items()},
    }


def path(name):
    result = ham_env.solve_transition(make(name), *REFORMS[name])
    groups = ("by_decile", "by_income", "income_groups", "table")
    return {
        **{
            key: values[[0, 1, 5, 25]]
            for key, values in result.path.items()
            if not key.startswith(("wealth_p", "share_in"))  # these move with the grid
        },
        **{f"baseline.{key}": result.baseline[key] for key in ("interest_rate", "consumption")},
        **read(result.welfare, "gain", "steady_state_gain", *groups[:3]),
        "shapes": [np.shape(result.welfare.table), (len(result.welfare.gaining_by_decile), 1)],
        "ends": [result.before.interest_rate, result.after.interest_rate],
        "welfare_gain": result.figures["welfare_gain"],
        "cleared": result.market_clearing_residual < 1e-4,
    }


def learned():
    log, pairs = ham_env.load_dataset("aiyagari/uniform-10k-v0"), {"discount": ("capital_to_output", 3)}
    result = ConcaveHAMConfig().create().fit(log, economy={"temperature": 0, **TAXES}, calibrate=pairs)
    low, high = result.intervals["discount"]
    return {
        **read(result, *PRICES, "converged"),
        "discount": result.economy.discount,
        "covered": low < result.economy.discount < high,
        "wealth_gini": result.statistics["wealth_gini"],
    }


def panel():
    data = ham_env.read_panel(**incomes())
    shocks = estimate_dynamics(data, "markov", 4).shocks()
    result = ham_agents.solve_panel(data, levels=4, economy={"risk_aversion": 2}, bootstrap=0)
    return {
        **read(shocks, "labor", "transition"),
        **read(data, "households", "periods_per_year"),
        **read(result, "annual_interest_rate", "capital"),
        "moves": [data.report["moves"], len(data.moves)],
        "income": data.income[:3],
        "autocorrelations": result.panel["autocorrelations"]["model"],
    }


def chains():
    return {
        f"{method.__name__}.{name}": values
        for method in (ham_env.tauchen, ham_env.rouwenhorst)
        for name, values in zip(("labor", "transition"), method(3, 0.4, 0.6), strict=True)
    }


SOLUTIONS = {
    **{f"equilibrium-{name}": partial(equilibrium, name) for name in ECONOMIES},
    **{f"household-{name}": partial(household, name) for name in ("taxes", "hours", "bonds", "own")},
    **{f"path-{name}": partial(path, name) for name in REFORMS},
    **{each.__name__: each for each in (calibration, regularized, learned, panel, chains)},
}


def run(name):
    """What a command prints with --json, and the files that it saves, with each table's columns."""
    incomes()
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
    numbers = printed.get("after", printed)
    names = ("z", "capital", "law_of_motion", "welfare_gain")
    return {name: (printed | numbers)[name] for name in names if name in printed | numbers}


def open_dataset(file):
    data = ham_env.load_dataset(file)
    env = data.make_env()
    start = env.reset(seed=0)[0]
    following, reward, *_ = env.step(data.actions[0])
    return {
        "sums": [each.sum(dtype=float) for each in read(data, *ARRAYS).values()],
        "step": [*start, *following, reward],
        "discount": data.task.discount,
        **read(data, "z", "horizon"),
    }


def open_policy(folder, name):
    policy = ham_agents.load(folder / f"policy-{name}.h5")
    data = ham_env.load_dataset(folder / f"dataset-{POLICIES[name][0]}.h5")
    seen, actions = data.observations[:5], data.actions[:5]
    return {"actions": policy.predict(seen), "q": policy.predict_value(seen, actions), "z": policy.z}


def open_export(folder, name):
    import d3rlpy

    algorithm = d3rlpy.load_learnable(str(folder / f"policy-{name}.d3"))
    data = ham_env.load_dataset(folder / f"dataset-{POLICIES[name][0]}.h5")
    seen, actions = data.observations[:5], data.actions[:5]
    return {"actions": algorithm.predict(seen), "q": algorithm.predict_value(seen, actions)}


def open_minari(folder):
    """MINARI_DATASETS_PATH must name the folder `minari`."""
    import minari

    env = minari.load_dataset("stored/hours-v0").recover_environment()
    return open_dataset("minari:stored/hours-v0") | {"recovered": env.reset(seed=0)[0]}


EXPORTS = ("hours", "bonds-planes")
FILES = {
    **{f"dataset-{name}": lambda at, name=name: open_dataset(at / f"dataset-{name}.h5") for name in DATASETS},
    **{f"policy-{name}": partial(open_policy, name=name) for name in POLICIES},
    **{f"export-{name}": partial(open_export, name=name) for name in EXPORTS},
    "minari": open_minari,
}


def write_files(folder):
    for name in DATASETS:
        ham_env.collect(make(name), 100, "random", seed=1).save(folder / f"dataset-{name}.h5")
    for name, (economy, settings) in POLICIES.items():
        policy = CFQIConfig(**settings).create()
        policy.fit(ham_env.collect(make(economy), 500, seed=0))
        policy.save(folder / f"policy-{name}.h5")
        if name in EXPORTS:
            policy.to_d3rlpy().save(str(folder / f"policy-{name}.d3"))
    ham_env.collect(make("hours"), 100, "random", seed=1).to_minari("stored/hours-v0")
    datasets = ["aiyagari/medium-1k-v0", "aiyagari-hours/uniform-1k-v0"]
    ham_agents.run_benchmark(["cfqi-spending", "bc"], datasets, folder / "benchmark", seeds=1, steps=20)
    for picture in (folder / "benchmark").glob("*.png"):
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
                shutil.copy(f"{name}/result.json", folder / f"result-{name}.json")
    lines = [f'"{key}": {json.dumps(value, default=lambda x: x.tolist())}' for key, value in expected.items()]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path.cwd())
