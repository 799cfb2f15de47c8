PYTHON ?= python3
VENV ?= .venv
MARKS ?= not long and not slow
SEED ?= 0
CUDA ?= cuda
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --only-binary :all: --editable

.PHONY: demo quick test optimised lint slow sweep floors bench papers notebooks gpu-compile gpu-check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-base: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

demo: $(VENV)/installed-base
	mkdir -p build
	$(BIN)/jaxpricer price examples/book.csv --greeks
	$(BIN)/jaxpricer price examples/book.csv --engine spectral --error-estimate
	$(BIN)/jaxpricer calibrate examples/synthetic_chain.csv -o build/fit.json --report build/fit.html
	$(BIN)/jaxpricer price --fit build/fit.json --type call --strike 100 --maturity 1 --barrier-upper 125

# The tests start the command many times. Where Python may not keep bytecode, each start would compile the source.
test: $(VENV)/installed-dev
	$(BIN)/python -m compileall -q jaxpricer
	$(BIN)/pytest -n 2 --dist worksteal -m '$(MARKS)'

quick: lint
	$(BIN)/python -m compileall -q jaxpricer
	$(BIN)/pytest -n 2 --dist worksteal -m quick

optimised: $(VENV)/installed-dev
	JAXPRICER_OPTIMISE=always $(BIN)/pytest -n 2 --dist worksteal -m optimised

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

slow: $(VENV)/installed-dev
	JAXPRICER_OPTIMISE=always $(BIN)/pytest -n 2 -m slow

sweep: $(VENV)/installed-dev
	$(BIN)/python -m experiments.sweep --seed $(SEED) $(foreach pattern,$(PARTS),'$(pattern)')

floors:
	$(PYTHON) -m venv .venv-floors
	sed -nE '/^dependencies|^cluster/,/]$$/ s/.*"([a-z0-9_-]+)(\[[a-z]+\])?>=([0-9.]+)[",].*/\1==\3/p' pyproject.toml > .venv-floors/pins
	.venv-floors/bin/python -m pip install --quiet --only-binary :all: --constraint .venv-floors/pins --editable ".[dev]"
	.venv-floors/bin/pytest -n 2 --dist worksteal

notebooks: $(VENV)/installed-dev
	$(BIN)/python -m experiments.notebooks

# XLA's CUDA compiler takes 600 MB. It has a folder of its own, so that JAX looks for no card at other times.
gpu-compile: $(VENV)/installed-base
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); folder=build/cuda-$$version; \
	test -d $$folder || $(BIN)/python -m pip install --quiet --no-deps --only-binary :all: --target $$folder \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12; \
	PYTHONPATH=$$folder $(BIN)/python -m experiments.gpu.offline $(foreach pattern,$(PARTS),'$(pattern)')

gpu-check: $(VENV)/installed-dev $(VENV)/installed-$(CUDA)
	$(BIN)/python -m experiments.gpu.check

papers: $(VENV)/installed-dev
	$(BIN)/python -m experiments.papers

bench: $(VENV)/installed-bench
	$(BIN)/python -m experiments.benchmarks
