PYTHON ?= python3
VENV ?= .venv
OUT ?= runs/alanine-dipeptide

.PHONY: run test lint gpu-check

run: $(VENV)/.installed
	$(VENV)/bin/neus run configs/alanine-dipeptide/config.toml --out $(OUT) $(ARGS)

test: $(VENV)/.installed-dev $(VENV)/.installed-h100
	$(VENV)/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

gpu-check: $(VENV)/.installed
	if nvidia-smi >/dev/null 2>&1; then $(VENV)/bin/pip install --quiet --editable '.[cuda]'; fi
	$(VENV)/bin/python -m experiments.gpu_check $(ARGS)

$(VENV)/.installed: pyproject.toml
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable '.[test,lint]'
	touch $@

# XLA's GPU compiler and NVIDIA's assembler, for the tests. They get a folder of their own, since JAX would otherwise
# look for a GPU at every start. NVIDIA builds them only for Linux.
$(VENV)/.installed-h100: $(VENV)/.installed-dev
	rm -rf $(VENV)/h100
	version=$$($(VENV)/bin/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	[ "$$(uname)" != Linux ] || $(VENV)/bin/pip install --quiet --no-deps --target $(VENV)/h100 \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@
