"""Add a family of standard datasets: freeze its economy and a table of its optimal policy.

    python datasets/freeze.py FAMILY ENV_ID [JSON_ARGUMENTS]

A family that is already frozen is never touched, because its rows would change.
"""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import ham_env
from ham_env.economy.portfolio import best_portfolio

TABLES = Path(__file__).parent.parent / "ham_env" / "data" / "experts.json"


def freeze(env_id: str, arguments: dict[str, object]) -> dict[str, object]:
    optimum = ham_env.solve_household(gym.make(env_id, **arguments))
    economy = optimum.economy
    budget, levels = economy.budget, economy.income.chain.levels
    chosen = np.unique(levels, return_index=True)[1][
        :: 6 if economy.task.continuous else 1
    ]  # over a cycle, bad times
    labor = levels[chosen]
    cash = np.linspace(0, 1, 96) ** 2 * 1.25 * budget.max_assets
    spending, hours = [], []
    for state in chosen:
        states = economy.task.observe_coarse(
            best_portfolio(budget, optimum.grid), np.full(len(optimum.grid), state)
        )
        held = budget.cash_of(states)
        choice = economy.task.actions.choice(states, optimum.regularized_policy(0.0).sample(states, None))
        spent = choice.spending
        hours.append(np.interp(cash, held, choice.hours))
        # Below the least cash at this labour level, the first segment is continued.
        below = spent[0] + (cash - held[0]) * (spent[1] - spent[0]) / (held[1] - held[0])
        spending.append(np.where(cash < held[0], below, np.interp(cash, held, spent)))
    total = np.linspace(0.01, 1, 48) ** 2 * budget.max_assets
    table = {"labor": labor, "cash": cash, "spending": np.array(spending)}
    if budget.max_hours:
        table["hours"] = np.array(hours)
    if budget.assets > 1:
        table |= {"total": total, "portfolio": best_portfolio(budget, total).T / total}
    rounded = {name: np.round(values, 5).tolist() for name, values in table.items()}
    return {"env_id": env_id, "arguments": economy.arguments, "table": rounded}


if __name__ == "__main__":
    family, env_id, *rest = sys.argv[1:]
    families = json.loads(TABLES.read_text()) if TABLES.exists() else {}
    if family in families:
        sys.exit(f"{family} is already frozen")
    families[family] = freeze(env_id, json.loads(rest[0]) if rest else {})
    TABLES.write_text("{\n" + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in families.items()) + "\n}\n")
