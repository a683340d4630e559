PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test quick sanitize floors small lint docs reference pictures

demo: install
	$(BIN)/rbdo run nafems-t4 --time-limit 20 --store build/demo
	$(BIN)/rbdo export build/demo/plate.h5 --store build/demo
	@printf '\n%s\n%s\n\n' "A steel plate is held at 100 C along its base, and cooled to 0 C on two edges." \
		"How warm is a cooled edge, 0.2 m above the base? The exact answer is 18.254 C."
	$(BIN)/rbdo predict build/demo/plate.h5 --set conductivity=52 --set film=750 --set base=100

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable ".[serve,test,lint]"
	touch $@

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadscope

# A few quick tests of each package, for use while working.
QUICK_TESTS := tests/files tests/solvers tests/system tests/truth/test_assembly.py \
	tests/expressions/test_enclosures.py tests/kernel/test_kernel_steps.py \
	tests/mesh/test_layers.py tests/mesh/test_mesh_dialects.py tests/mesh/test_mesh_generation.py \
	tests/bounds/test_energy_bound.py tests/bounds/test_bounds_for_any_history.py \
	tests/bounds/test_network_bounds.py tests/bounds/test_stress_bounds.py \
	tests/physics/test_flows_and_balance.py tests/physics/test_supports.py \
	tests/online/test_exact_integration.py tests/power_maps/test_tiles_on_the_mesh.py \
	tests/cli/test_usage.py tests/cli/test_another_problem.py tests/test_layout.py
quick: install
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadscope $(QUICK_TESTS)

# The kernel's tests under GCC's address and undefined-behaviour sanitizers. Python leaks by design.
sanitize: install
	mkdir -p build
	$(BIN)/python rbcli/kernel/build.py build/sanitized.lib \
		-g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0 RBDO_TEST_LIBRARY="$(CURDIR)/build/sanitized.lib" \
		$(BIN)/pytest --capture=sys tests/kernel -k "not wheel"

# Tests that use each dependency, at the lowest versions that pyproject.toml allows. torch and the
# test tools come from .venv, which floors.pth puts last on the path.
FLOORS := build/floors/bin
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
FLOOR_TESTS := tests/cli/test_usage.py tests/cli/test_nothing_is_lost.py \
	tests/cli/test_problem_files.py tests/cli/test_platforms.py \
	tests/cli/test_cluster.py::test_a_local_cluster tests/files tests/mesh/test_mesh_generation.py \
	tests/truth/test_truth.py tests/serve tests/studies/test_studies.py
floors: install
	$(PYTHON) -m venv --clear build/floors
	$(BIN)/python .ci/floors.py > build/floors/pins.txt
	$(FLOORS)/pip install --no-compile --only-binary :all: --requirement build/floors/pins.txt
	$(FLOORS)/pip install --no-deps --editable .
	$(BIN)/python $(SITE) > "$$($(FLOORS)/python $(SITE))/floors.pth"
	$(FLOORS)/python -m pytest --disable-warnings $(FLOOR_TESTS)

# The install for queries: its size, and the tests that ask it for answers.
small: install
	$(PYTHON) -m venv --clear build/small
	build/small/bin/pip install --no-compile ./query
	test "$$(du -s --block-size=1000000 build/small | cut -f1)" -lt 300
	RBDO_TEST_PYTHON="$(CURDIR)/build/small/bin/python" $(BIN)/pytest tests/cli/test_small_install.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in build/site/index.html. A broken link or anchor fails the build.
docs: install
	$(BIN)/pip install --constraint constraints.txt --editable ".[docs]"
	$(BIN)/sphinx-build -q -E -W -n -c docs/tools -d build/doctrees . build/site

reference: install
	$(BIN)/python docs/tools/reference.py

pictures: install
	$(BIN)/python docs/tools/pictures.py
