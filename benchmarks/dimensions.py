"""Does convex regression escape the curse of dimensionality? Loss, time and memory as assets are added.

    python benchmarks/dimensions.py OUT

Each run has a process to itself, so that its peak memory is its own. Finished runs are not repeated.
"""

import itertools
import resource
import sys
import time
from functools import partial
from pathlib import Path

import loky
import numpy as np

import ham_env
from ham_agents.benchmark.algorithms import CFQI_VARIANTS
from ham_agents.benchmark.jobs import Job, run_jobs
from ham_agents.text import percent, to_markdown
from ham_env import plotting

ASSETS = (1, 2, 4, 8)
NODES = 24  # of the full grid, along each asset
MEMORY = 4 * 2**30


def grid_value_iteration(data, seed):
    """The textbook method, given the true model: every feasible node is both a state and a choice."""
    economy = data.make_env().unwrapped.economy
    budget, chain = economy.budget, economy.income.chain
    axis = budget.max_assets * np.linspace(0, 1, NODES) ** 2
    feasible = np.ones(1)
    for _ in range(budget.assets):  # count the nodes under the cap before building anything
        feasible = np.convolve(feasible, np.bincount(np.arange(NODES) ** 2))[: (NODES - 1) ** 2 + 1]
    needed = 4 * len(chain.levels) * feasible.sum() ** 2
    if needed > MEMORY:
        raise MemoryError(f"its table of rewards needs {needed / 2**30:,.0f} GiB")
    nodes = np.array(
        [node for node in itertools.product(axis, repeat=budget.assets) if sum(node) <= axis[-1] + 1e-9]
    )
    totals = nodes.sum(axis=1)

    def rewards(cash):
        spending = cash[:, None] - totals
        return np.where(spending >= 0, economy.utility(spending), -np.inf).astype(np.float32)

    cash = budget.cash(nodes.T, chain.levels[:, None])
    table = [[rewards(block) for block in np.array_split(row, len(row) // 200 + 1)] for row in cash]
    value = np.zeros(cash.shape, np.float32)
    for _ in range(90):
        future = (economy.discount * chain.transition @ value).astype(np.float32)
        value = np.array(
            [np.concatenate([(b + w).max(axis=1) for b in row]) for row, w in zip(table, future, strict=True)]
        )

    def policy(observations):
        cash = budget.cash_of(observations)
        best = (rewards(cash) + future[chain.state(observations[:, -1:])]).argmax(axis=1)
        return economy.task.actions.encode(cash, nodes[best])

    return policy


def measure(algorithm, assets):
    data = ham_env.load_dataset(f"multi-asset-{assets}/uniform-100k-v0")
    train = grid_value_iteration if algorithm == "grid" else CFQI_VARIANTS[algorithm].train
    start = time.process_time()
    policy = train(data, 0)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    score = ham_env.evaluate(policy, data.make_env(), households=200)
    return {
        "loss": score.consumption_loss,
        "standard_error": score.standard_error,
        "seconds": seconds,
        "gib": peak,
    }


def in_own_process(algorithm, assets):
    with loky.ProcessPoolExecutor(1, env={"OMP_NUM_THREADS": "1"}) as executor:
        return executor.submit(measure, algorithm, assets).result()


def main(out):
    cases = [{"algorithm": a, "assets": d} for a in ("cfqi-icnn", "grid", "cfqi") for d in ASSETS]
    jobs = [Job(case, partial(in_own_process, **case)) for case in cases]
    rows = run_jobs(jobs, out / "runs", progress=lambda *news: print(*news, file=sys.stderr, flush=True))
    good = [row for row in rows if not row["error"]]
    lines = {
        "CFQI, ICNN": [row for row in good if row["algorithm"] == "cfqi-icnn"],
        "CFQI, max-affine": [row for row in good if row["algorithm"] == "cfqi"],
        "Full grid, true model": [row for row in good if row["algorithm"] == "grid"],
    }
    figure, axes = plotting.panels(1, 3, 3.7, 3.5)
    panels = {
        "loss": ("Consumption loss (%)", 100),
        "seconds": ("Processor time (s)", 1),
        "gib": ("Peak memory (GiB)", 1),
    }
    for ax, (key, (title, unit)) in zip(axes, panels.items(), strict=True):
        for index, (name, runs) in enumerate(lines.items()):
            ax.plot(
                [r["assets"] for r in runs],
                [unit * r[key] for r in runs],
                label=name,
                **plotting.series(index),
            )
        ax.set(xscale="log", yscale="linear" if key == "gib" else "log", xlabel="Assets, d", ylabel=title)
        ax.set_xticks(ASSETS, map(str, ASSETS))
        ax.set_xticks([], minor=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    plotting.save(figure, out / "dimensions.png")

    cells = [
        [
            name,
            str(r["assets"]),
            r["algorithm"],
            percent(r["loss"], 2),
            percent(r["standard_error"], 1),
            f"{r['seconds']:.1f}",
            f"{r['gib']:.2f}",
        ]
        for name, runs in lines.items()
        for r in runs
    ]
    print(to_markdown(["Method", "d", "Algorithm", "Loss", "Standard error", "Seconds", "GiB"], cells))
    for row in rows:
        if row["error"]:
            print(f"{row['algorithm']} at d = {row['assets']}: {row['error']}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
