"""Add a family of standard datasets: freeze its economy and a table of its optimal policy.

    python datasets/freeze.py FAMILY ENV_ID [JSON_ARGUMENTS]

A family with `observe_prices` is frozen once for each z, as FAMILY@1, FAMILY@2 and so on.
A family that is already frozen is never touched, because its rows would change.
"""

import json
import sys
from pathlib import Path

from ham_env.data.behaviors import expert_table
from ham_env.economy.catalog import make_economy

TABLES = Path(__file__).parent.parent / "ham_env" / "data" / "experts.json"

if __name__ == "__main__":
    family, env_id, *rest = sys.argv[1:]
    families = json.loads(TABLES.read_text())
    if family in families:
        sys.exit(f"{family} is already frozen")
    economy = make_economy(env_id, json.loads(rest[0]) if rest else {})
    families[family] = {"env_id": env_id, "arguments": economy.arguments, "table": expert_table(economy)}
    TABLES.write_text("{\n" + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in families.items()) + "\n}\n")
