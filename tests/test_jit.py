from pathlib import Path

INNER = """
from ham_env.jit import kernel

SCALE = {scale}

@kernel
def inner(x):
    return SCALE * x + {shift}
"""
OUTER = """
import first
from first import inner
from ham_env.jit import kernel

@kernel
def by_name(x):
    return inner(x)

@kernel
def by_module(x):
    return first.inner(x)

print(by_name(1), by_module(1), sum(by_name.stats.cache_hits.values()))
"""


def test_the_cache_notices_edits_to_a_kernel_in_another_file(python):
    Path("second.py").write_text(OUTER)
    for scale, shift, printed in ((2, 0, "2 2 0"), (2, 0, "2 2 1"), (2, 1, "3 3 0"), (5, 1, "6 6 0")):
        Path("first.py").write_text(INNER.format(scale=scale, shift=shift))
        assert python("-B", "second.py").stdout.strip() == printed
