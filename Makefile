PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# No extra names another: pip could look for that under this project's name on PyPI, which is a stranger's.
WITH_dev := ,stats-files,noise,database,dask,demo
WITH_bench := ,database,demo

.PHONY: demo test lint proto bench study clean

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py build/demo

test: $(VENV)/.dev $(VENV)/.browser $(VENV)/.postgres
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/python proto/generate.py --check

proto: $(VENV)/.dev
	$(BIN)/python proto/generate.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

study: $(VENV)/.bench
	$(BIN)/python -m benchmarks.study $(FLAGS)

clean:
	rm -rf build dist $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each stamp stands for the extra of that name.
$(VENV)/.demo $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*$(WITH_$*)]'
	touch $@

# The R package's tests need R and a few of its packages. Where this cannot install them, those tests are skipped.
test: $(VENV)/.r
R_PACKAGES := jsonlite testthat broom sandwich survival MASS nlme
$(VENV)/.r: | $(BIN)/python $(VENV)/.browser
	@if ! Rscript -e 'for (name in commandArgs(TRUE)) find.package(name)' $(R_PACKAGES) >/dev/null 2>&1 \
		&& command -v apt-get >/dev/null && [ "$$(id -u)" = 0 ]; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
			r-base-core r-recommended $$(echo $(addprefix r-cran-,$(R_PACKAGES)) | tr A-Z a-z); \
	fi
	touch $@

# The report's test needs a browser. Where this cannot install one, that test is skipped and says so.
$(VENV)/.browser: | $(BIN)/python
	@if ! command -v chromium >/dev/null && command -v apt-get >/dev/null && [ "$$(id -u)" = 0 ]; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium; \
	fi
	touch $@

# The tests of a database start a PostgreSQL server of their own. Where this cannot install one, they are skipped likewise.
$(VENV)/.postgres: | $(BIN)/python $(VENV)/.browser
	@if ! command -v initdb >/dev/null && ! ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 \
		&& command -v apt-get >/dev/null && [ "$$(id -u)" = 0 ]; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends postgresql; \
	fi
	touch $@
