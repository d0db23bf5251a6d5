VENV ?= .venv
ROUTE ?= auto
RUN = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python

.PHONY: demo test install lint benchmark

demo: install
	$(RUN) -m petsc_fci -problem fd -n 120 -ksp_rtol 1e-6 -plot demo.png

test: install
	$(RUN) -m pytest -q -n 2 -m "not launcher"
	$(RUN) -m pytest -q -m launcher

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml install.sh
	./install.sh $(VENV) $(ROUTE)

lint: install
	$(RUN) -m pip install --quiet --disable-pip-version-check ruff mypy
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

benchmark: install
	$(RUN) -m pip install --quiet --disable-pip-version-check gmsh
	$(RUN) benchmarks/run.py
