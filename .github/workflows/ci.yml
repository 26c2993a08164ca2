name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  linux:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-24.04, otp: "25", elixir: "1.14", rebar3: "3.22" }
          - { os: ubuntu-24.04, otp: "29", elixir: "1.20", rebar3: "3" }
          - { os: ubuntu-24.04-arm, otp: "27", elixir: "1.18", rebar3: "3" }
    steps:
      # The tests build earlier releases from the history.
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: erlef/setup-beam@v1
        with:
          otp-version: ${{ matrix.otp }}
          elixir-version: ${{ matrix.elixir }}
          rebar3-version: ${{ matrix.rebar3 }}
      - run: rustup update stable --no-self-update
      - run: .ci/run

  alpine:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container: elixir:1.18-alpine
    defaults:
      run:
        shell: sh
    env:
      # Or Rust makes no shared library for musl.
      RUSTFLAGS: -C target-feature=-crt-static
    steps:
      - run: |
          apk add bash build-base git rustup setpriv tar
          rustup-init -y --profile minimal
          echo "$HOME/.cargo/bin" >>"$GITHUB_PATH"
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - run: make test test-cluster

  macos:
    runs-on: macos-15
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: erlef/setup-beam@v1
        with: { otp-version: "27", elixir-version: "1.18", rebar3-version: "3" }
      - run: rustup update stable --no-self-update
      - run: make test test-cluster

  windows:
    runs-on: windows-2025
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with: { otp-version: "27", elixir-version: "1.18", rebar3-version: "3" }
      - run: rustup update stable --no-self-update
      - run: rebar3 eunit
        shell: pwsh
      - run: mix test --warnings-as-errors
        shell: pwsh
      - run: cargo test --locked --package cuckoo_core

  package:
    if: github.ref_type == 'tag' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with: { otp-version: "27" }
      - run: |
          rustup update stable --no-self-update
          rustup target add {x86_64,aarch64}-{unknown-linux-gnu,unknown-linux-musl,apple-darwin} x86_64-pc-windows-gnullvm
      - run: make dist
      - if: github.ref_type == 'tag'
        name: Check that the tag is the package's version
        run: test -e "dist/cuckoo_filter-${GITHUB_REF_NAME#v}.tar"
      - uses: actions/upload-artifact@v4
        with: { name: package, path: dist/*.tar, if-no-files-found: error }

  # The libraries that the package job can only link are run here, in an application.
  bundled:
    needs: package
    runs-on: ${{ matrix.os }}
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2025]
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with: { otp-version: "27", elixir-version: "1.18" }
      - uses: actions/download-artifact@v4
        with: { name: package, path: package_test/mix }
      - working-directory: package_test/mix
        env: { DEPENDENCY: vendor }
        run: |
          mkdir vendor
          tar -x -C vendor --strip-components 1 -f cuckoo_filter-*.tar
          mix run -e 'Probe.run()' | tee log
          if grep "Compiling the native library" log; then exit 1; fi
