# The first interpreter that is new enough and can make an environment with pip. Override it: make install PYTHON=...
PYTHON ?= $(shell for python in python3.11 python3 python; do \
	$$python -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
BIN := .venv/bin
DEMO_OUT := build/demo
WARM_OUT := build/warm
# The console's usual port, or any other if that is taken.
FREE_PORT := import socket; s = socket.socket(); \
	exec("try: s.bind((\"127.0.0.1\", 8600))\nexcept OSError: s.bind((\"127.0.0.1\", 0))"); print(s.getsockname()[1])

.PHONY: install demo test lint

install: .venv/compiled

# The stamp is written last, so an interrupted install is taken up again.
.venv/installed: pyproject.toml
	@$(BIN)/python -c 'import pip' 2>/dev/null || { \
		test -n "$(PYTHON)" || { echo "ASP needs Python 3.11 or newer with venv (on Debian: python3-venv)" >&2; exit 1; }; \
		$(PYTHON) -m venv --clear .venv; }
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test]'
	@touch $@

# A short run fills the cache of compiled code. Should it fail, the tests and the demo are left to say why.
# It has no dead channels, as their warning would look like a fault of the install.
.venv/compiled: .venv/installed $(wildcard pipeline/*.py pipeline/*/*.py)
	@echo "Compiling the inner loops"
	@$(BIN)/python -m compileall -q pipeline nodes
	@rm -rf $(WARM_OUT)
	-@$(BIN)/asp run topology.yaml --set simulator.duration_s=90 --set simulator.faults.dead_channels=0 \
		--out $(WARM_OUT) >/dev/null && touch $@
	@rm -rf $(WARM_OUT)

# A run resumes from its output, so the demo starts from none, and keeps clear of any survey of yours.
demo: install
	rm -rf $(DEMO_OUT)
	$(BIN)/asp run topology.yaml --out $(DEMO_OUT) --set boss.web=127.0.0.1:$$($(BIN)/python -c '$(FREE_PORT)')
	$(BIN)/asp report $(DEMO_OUT)
	@echo "To open the console again: $(BIN)/asp serve $(DEMO_OUT)"

# More workers than a small machine has cores, as many tests wait for processes and sockets.
test: install
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
