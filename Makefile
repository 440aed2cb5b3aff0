# Every target sets up its own virtual environment, so only Python 3.11-3.14 and make are needed.
# On an Intel Mac, numba has no wheels for Python 3.14.
SUITS := (3, 11) <= sys.version_info < (3, 14 if (sys.platform, platform.machine()) == ("darwin", "x86_64") else 15)
PYTHON ?= $(firstword $(foreach name,python3 python3.14 python3.13 python3.12 python3.11 python,$(shell \
	$(name) -c 'import platform, sys; sys.exit(not $(SUITS))' 2>/dev/null && echo $(name))))
VENV ?= .venv
PINS ?= constraints.txt
BIN := $(VENV)/bin

.PHONY: help demo test test-fast test-floors test-slurm lint docs figures redraw league proof bench bench-files bench-accuracy bench-methods pins

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-16s%s\n", $$1, $$2}' Makefile

demo: $(VENV)/.run ## A short study that ends in a table and a figure
	$(BIN)/python -m mvrs_sim case=ueNormal N=1e5 R=200 out=outputs/demo

test: $(VENV)/.dev ## The tests; those on real data need MVRS_SIM_DATA
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test-fast: $(VENV)/.dev ## Only the tests of the numerical core
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal tests/models tests/sampling tests/inference \
		--ignore tests/models/test_compiling.py

test-floors: ## The tests on the lowest versions that pyproject.toml allows; needs Python 3.11
	$(MAKE) test VENV=.venv-floors PINS=constraints-floors.txt PYTHON=python3.11

test-slurm: $(VENV)/.slurm ## Time limits and lost workers on a private Slurm; needs root and Slurm
	tests/slurm/private.sh $(BIN)/python tests/slurm/routes.py

lint: $(VENV)/.dev ## ruff on all code, mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev ## The manual as a site in site/; a broken link is an error
	$(BIN)/python -m sphinx -q --fail-on-warning --fresh-env --conf-dir docs . site
	cp site/README.html site/index.html

figures: $(VENV)/.run ## Every figure and table of the paper; R=20 for a quick look
	$(BIN)/python -m mvrs_sim.report $(if $(R),--R $(R))

redraw: $(VENV)/.run ## The same from stored results, computing nothing
	$(BIN)/python -m mvrs_sim.report --redraw $(if $(R),--R $(R))

league: $(VENV)/.run ## Every method against every other; R=20 for a quick look
	$(BIN)/python -m mvrs_sim.cli.league $(if $(R),--R $(R)) $(if $(N),--N $(N))

proof: ## Every tracked figure and table in outputs/proof.pdf, where each must fit; needs pdflatex
	cd outputs && pdflatex -interaction=batchmode -halt-on-error proof.tex
	! grep -E 'Overfull|Float too large|Missing character' outputs/proof.log

bench: $(VENV)/.bench ## Speed beside glum, pyfixest, scikit-learn and coxph; needs MVRS_SIM_DATA
	$(BIN)/python benchmarks/real_tables.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/survival.py

bench-files: $(VENV)/.run ## Time and memory on 5 and 50 million rows; needs 8 GB of disk
	$(BIN)/python benchmarks/streaming.py

bench-accuracy: $(VENV)/.bench ## Coverage, and the default fit on the real tables in MVRS_SIM_DATA
	$(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/quantiles.py

bench-methods: $(VENV)/.dev ## The field's methods against reference values, and the control variate
	$(BIN)/python benchmarks/field.py
	$(BIN)/python benchmarks/control_variate.py

pins: $(VENV)/.bench $(VENV)/.slurm ## Record the installed versions in constraints.txt
	grep '[#;]' constraints.txt > $(VENV)/pins.txt
	$(BIN)/python -m pip list --format=freeze --exclude pip --exclude mvrs_sim \
		$$(sed -n 's/==[^;]*;.*//p' constraints.txt | sed 's/^/--exclude /') >> $(VENV)/pins.txt
	mv $(VENV)/pins.txt constraints.txt

$(BIN)/python:
	$(if $(PYTHON),,$(error A Python from 3.11 to 3.14 is needed, or to 3.13 on an Intel Mac; name it with PYTHON=...))
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run $(VENV)/.dev $(VENV)/.slurm $(VENV)/.bench: $(VENV)/.%: pyproject.toml $(PINS) | $(BIN)/python
	$(BIN)/python -m pip install -q -c $(PINS) -e '.$(if $(filter run,$*),,[$*])'
	@touch $@
