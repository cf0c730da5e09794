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


LOGGED = """
import logging
from ham_env.jit import kernel

logging.basicConfig(format="%(name)s: %(message)s")
logging.getLogger("ham_env").setLevel(logging.INFO)
{setup}

@kernel
def double(x):
    return 2 * x

print(double(1), double(1.5), sum(double.stats.cache_hits.values()))
"""


def flip_a_byte(content):
    middle = len(content) // 3
    return content[:middle] + bytes([content[middle] ^ 255]) + content[middle + 1 :]


def test_a_damaged_cache_is_a_miss_and_is_repaired(python, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "numba")
    Path("script.py").write_text(LOGGED.format(setup=""))
    assert python("script.py").stderr.count("ham_env: Compiling") == 1
    for damage in (lambda _: b"", lambda content: content[:-100], flip_a_byte):
        for path in Path("numba").rglob("*.nbc"):
            path.write_bytes(damage(path.read_bytes()))
        assert python("script.py").stdout == "2 3.0 0\n"
    cached = python("script.py")
    assert (cached.stdout, cached.stderr) == ("2 3.0 2\n", "")


def test_a_cache_with_no_room_is_a_miss(python, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "numba")
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    Path("script.py").write_text(LOGGED.format(setup=no_room))
    assert python("-B", "script.py").stdout == "2 3.0 0\n"
    assert not list(Path("numba").rglob("*.nbc"))


def test_a_kernel_runs_where_no_cache_can_be_written(python, monkeypatch):
    # Files where folders would go stop even root from writing.
    for name in ("__pycache__", "home"):
        Path(name).touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, "home")
    Path("script.py").write_text(LOGGED.format(setup=""))
    assert python("script.py").stdout == "2 3.0 0\n"
