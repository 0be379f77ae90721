BIN := .venv/bin
READY := .venv/.ready
# A uv on PATH, or else the one that the rule below installs.
UV := $(or $(shell command -v uv),.tools/bin/uv)
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

.PHONY: demo docs notebooks notebooks-refresh test test-slow test-install test-lowest bench lint format constraints

demo: $(READY)
	$(BIN)/python scripts/demo.py out/demo.png

docs: $(READY)
	rm -rf out/manual docs/reference
	JUPYTER_PREFER_ENV_PATH=1 $(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . out/manual

notebooks: $(READY)
	$(BIN)/python scripts/notebooks.py

notebooks-refresh: $(READY)
	$(BIN)/python scripts/notebooks.py --write

# A file's tests share their fitted fixtures, so each file goes to one worker.
test: $(READY)
	$(PYTEST) --dist loadfile

test-slow: $(READY)
	$(PYTEST) --maxschedchunk 1 -m slow

test-install: $(READY)
	sh scripts/check-install.sh $(UV)

test-lowest: $(READY)
	sh scripts/check-lowest.sh $(UV)

bench: $(READY)
	$(UV) pip install --quiet --python $(BIN)/python --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python benchmarks/run.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

constraints: | $(UV)
	$(UV) pip compile --quiet --universal --python-version 3.12 --all-extras \
		--no-header --no-annotate pyproject.toml --output-file constraints.txt

$(READY): pyproject.toml constraints.txt | $(UV)
	test -x $(BIN)/python || $(UV) venv --quiet --python "$$(sh scripts/find-python.sh || echo 3.12)" .venv
	$(UV) pip install --quiet --compile-bytecode --python $(BIN)/python \
		--constraint constraints.txt --editable ".[dev]"
	touch $@

.tools/bin/uv:
	python=$$(sh scripts/find-python.sh) && "$$python" -m venv .tools
	.tools/bin/python -m pip install --quiet uv
