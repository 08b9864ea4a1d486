PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-wheel lint docs

demo: .venv/installed
	$(BIN)/keras-rs demo --out demo --overwrite

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow"

test-all: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadgroup

# Installs the wheel into a clean environment of $(PYTHON), and runs the demo outside the checkout.
test-wheel:
	rm -rf build/lib
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	$(PYTHON) -m venv "$$work/venv"; \
	"$$work/venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$$work" .; \
	"$$work/venv/bin/pip" install --quiet --no-compile "$$work"/*.whl; \
	cd "$$work"; venv/bin/keras-rs demo

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 TF_CPP_MIN_LOG_LEVEL=3 $(BIN)/mkdocs build

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed
