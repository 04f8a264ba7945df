# Every target does its own set-up: see .ci/environment.
#   make test SCALAR=complex      with the complex DOLFINx wheel, whatever is active
#   make test DOLFINX=0.11        with conda-forge's build, whatever is active
#   make test RANKS=2 ARGS="-k stokes"
#   make bench ARGS="--cases 2d-p8"
WITH := "$(CURDIR)/.ci/environment"
RANKS ?= 1 2 3 4
ARGS ?=

.PHONY: demo test bench lint docs gallery docker

demo:
	@mkdir -p output
	@cd output && $(WITH) plot python ../demos/drop_in.py

test:
	@$(WITH) test .ci/test "$(RANKS)" $(ARGS)

bench:
	@$(WITH) bench python benchmarks/speed.py $(ARGS)

lint:
	@$(WITH) lint,plot sh -c 'ruff check && ruff format --check && lint-imports && mypy'

docs:
	@$(WITH) docs mkdocs build --strict

gallery:
	@$(WITH) demos python docs/images/draw.py $(ARGS)

docker:
	docker/check.sh $(ARGS)
