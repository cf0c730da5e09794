"""A record of who used the true environment, so that the benchmark can tell offline runs from others.

It sees this process only, and guards against mistakes, not against cheating.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

# The open records, innermost last. Only that one is written to.
records: list[Counter[str]] = []


def note(use: str) -> None:
    """Count one use of the true dynamics or reward: "step", "rollout" or "solve"."""
    if records:
        records[-1][use] += 1


@contextmanager
def recording() -> Iterator[Counter[str]]:
    """Count the uses inside the block. They are hidden from any enclosing block."""
    records.append(Counter())
    try:
        yield records[-1]
    finally:
        records.pop()
