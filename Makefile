# Each target does its own set-up. It needs Python 3.11 or later, and Rust 1.89 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SOURCES := Cargo.toml Cargo.lock pyproject.toml $(shell find rust -name '*.rs' -o -name Cargo.toml)
DEVELOP := VIRTUAL_ENV=$(abspath $(VENV)) $(BIN)/maturin develop --release --locked
PYTEST := pytest --numprocesses 2 --dist worksteal
MULTINEST := $(abspath $(VENV))/multinest
FOR_TESTS = OPENBLAS_NUM_THREADS=1 LD_LIBRARY_PATH=$(MULTINEST)/lib$${LD_LIBRARY_PATH:+:$$LD_LIBRARY_PATH}

.PHONY: demo test test-slow rust-test multinest lint docs docs-outputs bench wheel check-install check-wheel test-aarch64 test-oldest

demo: $(VENV)/installed
	$(BIN)/nptf-rs demo --overwrite

# The core compiles while the Python packages install.
test:
	$(MAKE) -j2 rust-test $(VENV)/installed-for-tests
	$(FOR_TESTS) $(BIN)/$(PYTEST) -m 'not slow'

test-slow: $(VENV)/installed-for-tests
	$(FOR_TESTS) $(BIN)/$(PYTEST) -m slow

# Over the workspace, dependencies get the extension's features, so both share one build.
# Cargo would warn of make's job server, which it cannot reach.
rust-test:
	MAKEFLAGS= cargo test --release --locked --workspace

# The tests of MultiNest skip until this has been made.
multinest: | $(BIN)/maturin
	test -d $(MULTINEST) || micromamba create --yes --quiet --prefix $(MULTINEST) --channel conda-forge multinest

lint: $(VENV)/installed-for-tests
	$(BIN)/pip install --quiet 'import-linter>=2.18' mypy ruff
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	PYO3_PYTHON=$(BIN)/python cargo clippy --locked --all-targets -- --deny warnings
	cargo fmt --check

docs: $(VENV)/installed-for-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build/html

# It fetches every example, and takes about a quarter of an hour.
PAGES ?= README.md docs/galactic_center.ipynb $(shell grep -l '^nptf-rs example' docs/*.md)
docs-outputs: $(VENV)/installed-for-docs
	$(BIN)/python docs/sketches.py
	PATH="$(BIN):$$PATH" python docs/pages.py $(PAGES)

# NPTFIT is a Python interpreter that has NPTFit, to time beside nptf-rs.
bench: $(VENV)/installed
	$(BIN)/python benches/speed.py $(if $(NPTFIT),--nptfit $(NPTFIT))

# Zig links against an old glibc, so the wheel runs on old cluster systems too.
wheel: $(BIN)/maturin
	$(BIN)/pip install --quiet 'maturin[zig]'
	rm -rf dist
	PATH="$(BIN):$$PATH" maturin build --release --locked --zig --compatibility manylinux2014 --out dist
	$(BIN)/maturin sdist --out dist

check-install:
	$(PYTHON) -m venv --clear $(VENV)/fresh
	grep -h '^pip install' README.md docs/install.md | uniq | PATH="$(abspath $(VENV))/fresh/bin:$$PATH" PIP_QUIET=1 sh -ex
	$(VENV)/fresh/bin/python -c 'import gammapy.maps, nptf_rs.lat, regions'

check-wheel: wheel
	bash .ci/check-wheel $(BIN)/python dist/*.whl

# Needs Rust's standard library for aarch64, aarch64-linux-gnu-gcc and qemu-user.
test-aarch64:
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu" \
	cargo test --release --locked --package nptf-core --target aarch64-unknown-linux-gnu --tests

# The Python tests again, or those in TESTS, on the lowest versions that pyproject.toml allows.
test-oldest: wheel
	$(PYTHON) -m venv $(VENV)/oldest
	$(BIN)/python .ci/oldest_versions.py > $(VENV)/oldest/versions.txt
	$(VENV)/oldest/bin/pip install --quiet --constraint $(VENV)/oldest/versions.txt "$$(echo dist/*.whl)[test]"
	$(VENV)/oldest/bin/pip install --quiet --force-reinstall --no-deps dist/*.whl
	$(FOR_TESTS) $(VENV)/oldest/bin/$(PYTEST) $(TESTS)

$(BIN)/maturin:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet 'maturin>=1.9.4,<2'

$(VENV)/installed: $(SOURCES) | $(BIN)/maturin
	$(DEVELOP)
	touch $@

$(VENV)/installed-for-tests: $(SOURCES) | $(BIN)/maturin
	$(DEVELOP) --extras test
	touch $@ $(VENV)/installed

$(VENV)/installed-for-docs: $(VENV)/installed-for-tests
	$(DEVELOP) --extras docs
	touch $@
