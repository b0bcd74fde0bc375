PYTHON ?= python3
SEEDS ?= 10000
SECONDS ?= 600
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
BUILD_INPUTS := pyproject.toml hatch_build.py $(wildcard mcmrpd/linux/dataplane/*.[ch])
GUEST := $(if $(wildcard /proc/net/ip_mr_cache),,qemu-system-x86 busybox-static)
export PYTHON

.PHONY: demo lab test test-image lint bench soak fuzz clean

demo: $(VENV)/installed
	@$(BIN)/mcmrp-lab run labs/demo.toml

lab: $(VENV)/installed
	@test -n "$(LAB)" || { echo "usage: make lab LAB=labs/NAME.toml" >&2; exit 2; }
	@$(BIN)/mcmrp-lab run "$(LAB)"

test: lint
	@tools/need nftables git graphviz tshark systemd-container $(GUEST)
	$(BIN)/pytest --numprocesses 4 --dist worksteal

test-image: $(VENV)/dev-installed
	@tools/need buildah debootstrap
	$(BIN)/pytest -m image

lint: $(VENV)/dev-installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed
	@tools/need $(GUEST)
	@$(BIN)/mcmrp-lab bench $(BENCH) $(if $(RUNS),--runs $(RUNS))

fuzz: $(VENV)/dev-installed
	$(PIP) atheris
	$(BIN)/python -m tests.fuzz_long -max_total_time=$(SECONDS)

soak: $(VENV)/dev-installed
	$(BIN)/python -m tests.stories $(SEEDS)

clean:
	rm -rf $(VENV) mcmrpd/linux/dataplane/forward.o

$(BIN)/pip:
	@tools/need python3-venv iproute2 libbpf1
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable .
	@touch $@

$(VENV)/dev-installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/installed
