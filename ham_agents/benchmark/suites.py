"""Named sets of standard datasets, so that papers can report on the same ones."""

from __future__ import annotations

from ham_env.data.behaviors import TIERS

# Written out, since a suite must stay as it is when a family is added.
_ONE_ASSET = ("aiyagari-continuous", "aiyagari-hours", "krusell-smith")
_PORTFOLIOS = tuple(f"multi-asset-{d}" for d in (1, 2, 4, 8))
OTHER_FAMILIES = (*_ONE_ASSET, "life-cycle", *_PORTFOLIOS)


def _suite(*families: str) -> list[str]:
    """Every tier of `aiyagari`, and two of each of these families."""
    others = [f"{family}/{tier}" for family in families for tier in ("uniform", "medium")]
    return [f"{name}-10k-v0" for name in (*(f"aiyagari/{tier}" for tier in TIERS), *others)]


SUITES = {
    "aiyagari-v0": _suite(),
    "all-v0": _suite(*_ONE_ASSET, *_PORTFOLIOS),
    "all-v1": _suite(*OTHER_FAMILIES),
}
