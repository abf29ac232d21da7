# Builds the wheels and tests each on its own system. This workflow has never been run.
name: wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, windows-2025, macos-15]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      # The fixtures are compared byte for byte.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install -r requirements-dev.txt

      - name: Build for manylinux2014, and install a software driver
        if: runner.os == 'Linux'
        run: |
          . scripts/platforms/wheel.sh
          python -m pip install "${WHEEL_TOOLS[@]}"
          build_manylinux_wheel
          check_manylinux_wheel "$RUNNER_TEMP"
          mv target/manylinux dist
          sudo apt-get update
          sudo apt-get install --yes libvulkan1 mesa-vulkan-drivers vulkan-validationlayers glslang-tools
      - name: Build
        if: runner.os != 'Linux'
        run: maturin build --release --locked --out dist

      - name: Test the crates and the wheel
        # Without CI, tests that need a driver or a browser skip where the runner has none.
        run: |
          unset CI
          cargo test --locked -p vma-core -p vma-sim
          python -m pip install --no-deps dist/*.whl
          python examples/demo.py
          python -m pytest -W error --timeout 300 --ignore tests/c_and_cpp

      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}
          path: dist/*.whl
