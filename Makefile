PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt
NEWEST_GYMNASIUM = 1.4.0
TORCH = torch==2.13.0
LOWEST ?= $(VENV)/lowest

.PHONY: demo test test-long lowest bench race accuracy site leaderboard parameters

demo: $(VENV)/.base
	$(BIN)/ham solve --head max_affine

# d3rlpy pins Gymnasium 1.0.0, so the newest release is installed aside, and put first on the path.
test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q ham_env ham_agents
	$(BIN)/pytest -q -n 2
	PYTHONPATH=$(VENV)/newest-gymnasium EXPECTED_GYMNASIUM=$(NEWEST_GYMNASIUM) \
		$(BIN)/pytest -q tests/envs tests/data/test_collection.py

test-long: $(VENV)/.test
	$(BIN)/pytest -q -n 2 -m slow

# The tests, with every dependency but PyTorch at the lowest version that pyproject.toml allows.
lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q $(or $(TESTS),-n 2)

site: $(VENV)/.test
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

leaderboard: $(VENV)/.base
	$(BIN)/python benchmarks/draw_leaderboard.py

parameters: $(VENV)/.base
	$(BIN)/python -c "from ham_agents.cli.parameters import manual_page; print(manual_page(), end='')" > docs/parameters.md

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/jacobians.py
	$(BIN)/python benchmarks/mean_field.py

race: $(VENV)/.base
	$(BIN)/python benchmarks/krusell_smith.py race

accuracy: $(VENV)/.test
	$(BIN)/python benchmarks/accuracy.py

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(INSTALL) $(TORCH)
	$(INSTALL) --editable ".[test]"
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(VENV)/newest-gymnasium gymnasium==$(NEWEST_GYMNASIUM)
	touch $@

$(VENV)/.bench: $(VENV)/.test
	$(INSTALL) --editable ".[bench]"
	touch $@

# PyTorch goes in first and stays pinned, or another package would fetch a build of several gigabytes.
$(LOWEST)/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py $(TORCH) > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt $(TORCH)
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --prefer-binary --editable ".[test]"
	touch $@
