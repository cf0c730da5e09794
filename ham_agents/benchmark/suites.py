"""Named sets of standard datasets, so that papers can report on the same ones."""

from __future__ import annotations

from ham_env.data.behaviors import TIERS

# Written out, since a suite must stay as it is when a family is added.
OTHER_FAMILIES = (
    "aiyagari-continuous",
    "aiyagari-hours",
    "krusell-smith",
    *(f"multi-asset-{d}" for d in (1, 2, 4, 8)),
)
_AIYAGARI = [f"aiyagari/{tier}-10k-v0" for tier in TIERS]
SUITES = {
    "aiyagari-v0": _AIYAGARI,
    "all-v0": _AIYAGARI
    + [f"{family}/{tier}-10k-v0" for family in OTHER_FAMILIES for tier in ("uniform", "medium")],
}
