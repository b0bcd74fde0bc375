PYTHON ?= python3
SEEDS ?= 10000
SECONDS ?= 600
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
BUILD_INPUTS := pyproject.toml hatch_build.py $(wildcard mcmrpd/linux/dataplane/tc/*.[ch])
GUEST := $(if $(wildcard /proc/net/ip_mr_cache),,qemu-system-x86 busybox-static)
REAL := tests/deploy tests/kernel
export PYTHON

.PHONY: demo web lab deb check test test-quick test-tools test-simulated test-real test-packaging lint bench reproduce soak fuzz clean

demo: $(VENV)/installed
	@$(BIN)/mcmrp-lab compare labs/placement.toml

web: $(VENV)/installed
	@$(BIN)/mcmrp-lab web $(if $(LAB),"$(LAB)") $(if $(MINUTES),--minutes $(MINUTES))

lab: $(VENV)/installed
	@test -n "$(LAB)" || { echo "usage: make lab LAB=labs/NAME.toml" >&2; exit 2; }
	@if grep -qs '^ *stock *=' "$(LAB)"; then tools/need $(GUEST); fi
	@$(BIN)/mcmrp-lab run "$(LAB)"

deb: $(VENV)/deb-installed
	@$(BIN)/python packaging/build_deb.py dist

check: $(VENV)/dev-installed
	@$(MAKE) --no-print-directory --output-sync -j2 lint test-quick

test-quick: $(VENV)/dev-installed
	$(BIN)/pytest --numprocesses 2 -m 'not slow and not packaging' $(addprefix --ignore=,$(REAL))

# The simulated half takes what CPU the real half leaves. The guest runs apart from the other real
# tests, whose daemons would starve it.
test: $(BIN)/pip
	@$(MAKE) --no-print-directory -j2 test-tools $(VENV)/dev-installed
	@$(MAKE) --no-print-directory --keep-going --output-sync -j2 test-real test-simulated

test-tools:
	@tools/need nftables iputils-ping git graphviz groff tshark chromium systemd-container $(GUEST)

test-simulated: test-tools $(VENV)/dev-installed
	nice -n 19 $(MAKE) --no-print-directory lint
	nice -n 19 $(BIN)/pytest --numprocesses 2 $(addprefix --ignore=,$(REAL))

test-real: test-tools $(VENV)/dev-installed
	$(BIN)/python -m tests.support.release
	$(BIN)/pytest tests/kernel/test_guest.py
	$(BIN)/pytest --numprocesses 5 --dist worksteal --ignore=tests/kernel/test_guest.py $(REAL)

test-packaging: $(VENV)/dev-installed
	@tools/need git nftables systemd-container buildah debootstrap mmdebstrap
	$(BIN)/pytest -m packaging

lint: $(VENV)/dev-installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed
	@tools/need $(GUEST)
	@$(BIN)/mcmrp-lab bench $(BENCH) $(if $(RUNS),--runs $(RUNS))

reproduce: $(VENV)/lab-installed
	@$(BIN)/mcmrp-lab reproduce $(EXPERIMENTS) $(if $(RUNS),--runs $(RUNS)) \
		$(if $(SEED),--seed $(SEED)) $(if $(AS_GRAPH),--as-graph "$(AS_GRAPH)")

fuzz: $(VENV)/dev-installed
	$(PIP) atheris
	$(BIN)/python -m tests.support.fuzz_long -max_total_time=$(SECONDS)

# The longest parts come last, so that a fault in any other shows early. All parts are played even so.
soak: $(VENV)/dev-installed
	@status=0; play() { for families in --ipv6 ''; do \
		echo "$$1 $$3 $$families"; \
		$(BIN)/python -m tests.support.$$1 $$(($(SEEDS) / $$2 + 1)) $$3 $$families || status=1; \
	done; }; \
	play edge_scenarios 20; play scenarios 10 --aggregated; play scenarios 10 --placed; \
	play scenarios 10 --protected; play bidir_scenarios 20; play scenarios 1; \
	play domain_scenarios 100; exit $$status

clean:
	rm -rf $(VENV) mcmrpd/linux/dataplane/tc/*.o

$(BIN)/pip:
	@tools/need python3-venv iproute2 libbpf1
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable .
	@touch $@

$(VENV)/lab-installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable '.[lab]'
	@touch $@ $(VENV)/installed

$(VENV)/deb-installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable '.[deb]'
	@touch $@ $(VENV)/installed

$(VENV)/dev-installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/installed $(VENV)/lab-installed $(VENV)/deb-installed
