PYTHON ?= python3
VENV ?= .venv
OUT ?= runs/alanine-dipeptide

.PHONY: run test lint

run: $(VENV)/.installed
	$(VENV)/bin/neus run configs/alanine-dipeptide/config.toml --out $(OUT) $(ARGS)

test: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

$(VENV)/.installed: pyproject.toml
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable '.[test,lint]'
	touch $@
