# One cargo folder for every tool and profile, so that the library is built once.
export CARGO_TARGET_DIR ?= $(CURDIR)/target

DURATION ?= 60
HISTORIES ?= 100000
KILLS ?= 1000
TARGETS ?= $(foreach cpu,x86_64 aarch64,$(cpu)-unknown-linux-gnu $(cpu)-unknown-linux-musl $(cpu)-apple-darwin) \
	x86_64-pc-windows-gnullvm

# The suites that take real nodes through long faults and deploys, and all the others.
SUITES := $(basename $(notdir $(wildcard test/suites/*_tests.erl)))
CLUSTER_SUITES := $(filter cluster_%_tests,$(SUITES))
eunit = rebar3 eunit --module="$$(echo $(1) | tr ' ' ,)"

.PHONY: compile demo test test-cluster test-network test-package test-arm test-musl test-wine lint loom soak chaos fuzz docs dist clean
.PHONY: bench bench-stalls bench-memory bench-space bench-peers

compile:
	@scripts/setup mix
	mix compile

demo:
	@scripts/setup mix $(if $(FILE),,words)
	mix run examples/demo.exs $(if $(FILE),"$(FILE)")

# The Erlang tests mostly wait, so the Rust tests compile meanwhile.
test:
	@scripts/setup mix test
	cargo build --locked --package cuckoo_nif
	nice cargo test --locked --package cuckoo_core --no-run --quiet &
	DEBUG_NIF="$$(ls "$(CARGO_TARGET_DIR)"/debug/libcuckoo_nif.* | grep -v '\.d$$')" \
	$(call eunit,$(filter-out $(CLUSTER_SUITES),$(SUITES)))
	mix test --warnings-as-errors
	cargo test --locked --package cuckoo_core

test-cluster:
	@scripts/setup test
	previous="$$(scripts/build-earlier e48a20d)" && PREVIOUS_RELEASE="$$previous" $(call eunit,$(CLUSTER_SUITES))

test-network:
	@scripts/setup test network
	rebar3 as test compile
	scripts/test-network

test-package:
	@scripts/setup mix test package
	package_test/run

test-arm:
	@scripts/setup
	scripts/check-targets
	scripts/test-arm $(ONLY)

test-musl:
	@scripts/setup musl
	scripts/test-musl $(ONLY)

test-wine:
	@scripts/setup wine
	scripts/test-wine

lint:
	@scripts/setup mix lint
	for crate in . fuzz bench/peers; do \
		cargo fmt --all --check --manifest-path $$crate/Cargo.toml && \
		cargo clippy --locked --workspace --all-targets --manifest-path $$crate/Cargo.toml -- -D warnings || exit; \
	done
	RUSTFLAGS="--cfg loom" cargo clippy --locked --package cuckoo_core --tests \
		--target-dir "$(CARGO_TARGET_DIR)/loom" -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps --document-private-items
	rebar3 as lint compile
	scripts/check_floors.escript _build/lint/lib/cuckoo_filter/ebin
	rebar3 as test xref
	erlc -Werror +warn_missing_spec_all +warn_export_vars +strong_validation native/build/*.erl
	mix format --check-formatted
	mix compile --force --warnings-as-errors
	mix run scripts/check_scripts.exs
	scripts/dialyze

loom:
	RUSTFLAGS="--cfg loom" cargo test --locked --package cuckoo_core --lib --target-dir "$(CARGO_TARGET_DIR)/loom"

soak:
	@scripts/setup test
	rebar3 as test compile
	erl -noshell -pa _build/test/lib/cuckoo_filter/ebin _build/test/lib/cuckoo_filter/test \
		-eval 'stress:soak($(DURATION)), halt().'

chaos:
	@scripts/setup test
	rebar3 as test compile
	erl -noshell -pa _build/test/lib/cuckoo_filter/ebin _build/test/lib/cuckoo_filter/test \
		-eval 'simulator:soak($(HISTORIES)), journal_kills:soak($(KILLS)), chaos:soak($(DURATION)), halt().'

# Needs a nightly toolchain, and `cargo install --locked cargo-fuzz`.
fuzz:
	mkdir -p fuzz/corpus/snapshot fuzz/corpus/journal
	cargo +nightly fuzz run snapshot fuzz/corpus/snapshot test/fixtures/golden test/fixtures/legacy \
		-- -max_total_time=$(DURATION)
	for journal in test/fixtures/golden/*.journal; do \
		cat "$${journal%.journal}" "$$journal" >"fuzz/corpus/journal/$${journal##*/}"; \
	done
	cargo +nightly fuzz run journal fuzz/corpus/journal -- -max_total_time=$(DURATION)

bench: compile
	@scripts/setup bench
	mix run bench/run.exs $(ONLY)

bench-stalls: compile
	elixir --erl "+S 1" -S mix run bench/run.exs $(or $(ONLY),saves stalls)

# Without the VM's cache of freed segments, which would hide allocations.
bench-memory: compile
	elixir --erl "+MMmcs 0" -S mix run bench/run.exs memory

bench-space:
	cargo run --locked --release --example space

bench-peers:
	cargo bench --locked --manifest-path bench/peers/Cargo.toml

# Needs Hex, and OTP 27 or later for the Erlang module's docs.
docs:
	@scripts/setup mix
	MIX_ENV=docs mix do deps.get + docs --warnings-as-errors

dist:
	@scripts/setup
	@scripts/dist dist $(TARGETS)

clean:
	rm -rf _build deps dist doc target tmp
