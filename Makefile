PYTHON ?= python3
VENV ?= .venv

.PHONY: train test other-processors lint docs extras ray-sweep

train: $(VENV)/installed
	$(VENV)/bin/python train.py $(ARGS)

test: $(VENV)/installed
	$(VENV)/bin/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

# These variables make torch and its linear algebra round as other processors do.
other-processors: $(VENV)/installed
	ATEN_CPU_CAPABILITY=default $(MAKE) test ARGS=tests/compat
	MKL_CBWR=COMPATIBLE $(MAKE) test ARGS=tests/compat

lint: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/installed
	PATH="$(abspath $(VENV))/bin:$$PATH" $(VENV)/bin/zensical build --clean --strict

# All the extras must resolve together. Nothing is installed.
extras: $(VENV)/installed
	$(VENV)/bin/python -m pip install --quiet --dry-run --constraint constraints.txt \
		".[$$($(VENV)/bin/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"], sep=",")')]"

ray-sweep: $(VENV)/installed
	$(VENV)/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[ray]'
	$(VENV)/bin/python -m benchmarks.ray_sweep

$(VENV)/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14) and "Python 3.11, 3.12 or 3.13 is needed: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@
