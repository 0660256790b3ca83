# `make demo` and `make test` set up everything that they need in the virtual environment.
PYTHON ?= python3
VENV ?= .venv
OUT ?= out/demo

# The environment's mpiexec must come first: it is the one that matches its MPI library.
export PATH := $(abspath $(VENV))/bin:$(PATH)
INSTALLED := $(VENV)/.installed

.PHONY: demo test lint install clean

demo: $(INSTALLED)
	"$(VENV)/bin/toast-pairdiff" demo --out "$(OUT)"

test: $(INSTALLED)
	OMP_NUM_THREADS=1 "$(VENV)/bin/python" -m pytest -n 2 $(PYTEST_ARGS)

lint: $(INSTALLED)
	"$(VENV)/bin/ruff" check .
	"$(VENV)/bin/ruff" format --check .
	"$(VENV)/bin/mypy"

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x "$(VENV)/bin/pip" || $(PYTHON) -m venv "$(VENV)"
	"$(VENV)/bin/python" -m pip install --editable ".[mpich,dev]"
	touch "$@"

clean:
	rm -rf build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache "$(INSTALLED)"
