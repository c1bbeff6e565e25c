name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  make:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        targets: [lint docs, test-oldest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make ${{ matrix.targets }}

  test:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Run the wheel, with no extras, outside the checkout
        run: |
          python -m pip install uv
          uv pip install --system .
          cd "$RUNNER_TEMP"
          rebk run --list
          rebk run quick --trials 1
          rebk demo --size 200MB
      - run: uv pip install --system --editable ".[test]"
      - name: Run the tests
        env:
          OPENBLAS_NUM_THREADS: 1
          PYTHONUTF8: 1 # for the files that the tests themselves read and write
        run: |
          # The browser's test may skip itself only outside CI, and only Linux has one on PATH.
          if [ "$RUNNER_OS" != Linux ]; then unset CI; fi
          python -m pytest -n 2 --dist loadfile
