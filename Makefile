PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: ber test lint docs paper tensorboard benchmark board gpu-check gpu-report wheel-check

ber: $(READY)
	$(BIN)/thiruwb-eval $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m manual tests/test_docs.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict $(ARGS)

paper: $(READY)
	$(BIN)/thiruwb-paper $(ARGS)

tensorboard: $(READY)
	test -d runs/look/learned_12dB || $(BIN)/thiruwb-inspect experiment=crowded snr_db=12 output_dir=runs/look
	@echo "Open http://127.0.0.1:6006/?smoothing=0"
	$(BIN)/tensorboard --logdir runs/look --host 127.0.0.1 $(ARGS)

benchmark: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m eval.benchmarks.speed $(ARGS)

board: $(READY)
	$(BIN)/python -m eval.benchmarks.board $(ARGS)
	$(BIN)/python docs/standings.py

gpu-check: $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[gpu-check]"
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m eval.gpu.check

# A GPU host may have no network, so this makes no venv, and uses one only if it is there.
gpu-report:
	PATH="$(if $(wildcard $(READY)),$(CURDIR)/$(BIN):)$$PATH" $(PYTHON) -m eval.gpu.report $(ARGS)

wheel-check: $(READY)
	bash tests/check_wheel.sh

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
