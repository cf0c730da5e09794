"""Draw the card's coverage pictures, print its scores, and write any 1k file that is missing."""

from pathlib import Path

import numpy as np

import ham_env
from ham_agents.text import percent, to_markdown
from ham_env import plotting
from ham_env.data.behaviors import TIERS, behavior_policy, frozen_tables

HERE = Path(__file__).parent


def coverage() -> None:
    figure, axes = plotting.panels(2, 3, 3.6, 3.0, sharex=True, sharey=True)
    for ax, tier in zip(axes, TIERS, strict=True):
        data = ham_env.load_dataset(f"aiyagari/{tier}-10k-v0")
        optimum, assets = ham_env.solve_household(data.make_env()), np.linspace(0.01, 20, 400)
        for labor, name in enumerate(("Unemployed", "Employed")):
            rows = data.observations[:, 1] == labor
            dots = {
                "s": 1.5,
                "color": plotting.COLORS[1 - labor],
                "alpha": 0.35,
                "linewidths": 0,
                "label": name,
            }
            ax.scatter(data.observations[rows, 0], data.actions[rows, 0], **dots)
            best = optimum.predict(np.column_stack([assets, np.full(len(assets), labor)]))
            ax.plot(assets, best, color="black", linewidth=1, label="Optimal" if labor else None)
        ax.set(title=tier, xlabel="Assets", ylabel="Action")
        ax.label_outer()
    legend = {"loc": "outside lower center", "ncols": 3, "frameon": False, "markerscale": 6}
    figure.legend(*axes[0].get_legend_handles_labels(), **legend)
    plotting.save(figure, HERE / "coverage.png")


def write_missing_files() -> None:
    for name in ham_env.list_datasets():
        if "-1k-" in name and not (path := HERE / f"{name}.h5").exists():
            ham_env.load_dataset(name).save(path)


def scores() -> None:
    rows = []
    for family in (key for key in frozen_tables() if "@" not in key):
        rows.append([family])
        for tier in TIERS:
            env = ham_env.load_dataset(f"{family}/{tier}-1k-v0").make_env()
            score = ham_env.evaluate(behavior_policy(tier, env.unwrapped.economy), env, households=4000)
            rows[-1].append(f"{percent(score.consumption_loss)} ({score.normalized:.1f})")
    print(to_markdown(["Family", *TIERS], rows))


if __name__ == "__main__":
    write_missing_files()
    coverage()
    scores()
