PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check docs lowest

demo: .venv/ready
	$(BIN)/distimg demo -o distimg-demo --overwrite

# Many tests start the command, which would compile itself each time where Python writes no bytecode.
test: .venv/ready
	$(BIN)/python -m compileall -q distimg
	$(BIN)/pytest -n 2 --dist loadfile

check: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/ready
	$(BIN)/mkdocs build --config-file .mkdocs.yml

# Its own cache, as numba discards what another version has compiled.
lowest: .venv/ready
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct \
		-r pyproject.toml --extra all 'pytest>=8' 'hypothesis>=6.100'
	NUMBA_CACHE_DIR=build/lowest/numba build/lowest/bin/python -m pytest -q --disable-warnings tests/lowest.py

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e '.[dev]'
	$(BIN)/pip install --quiet --only-binary bdsf,dp3 -e '.[peers]' || echo 'The tests against DP3 and PyBDSF will skip.'
	touch $@
