name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 75
    # On Debian, .ci/run can install Chromium; Ubuntu's is a snap.
    container:
      image: python:3.11-bookworm
      # Some tests kill a process and wait until it is gone, so orphans must be reaped.
      options: --init
    env:
      # PyPI's torch brings gigabytes of GPU libraries, and the disk is too small to keep them twice.
      PIP_NO_CACHE_DIR: "1"
      # Optional: set this repository variable to PyTorch's index of CPU builds, to spare that download.
      TORCH_CPU_INDEX: ${{ vars.TORCH_CPU_INDEX }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Let git read a checkout that the runner's user owns
        run: git config --system --add safe.directory "$GITHUB_WORKSPACE"
      - name: Install the library that Olympe links to
        run: apt-get update -qq && apt-get install -qq --no-install-recommends libgl1
      - name: Install torch for the CPU
        if: env.TORCH_CPU_INDEX != ''
        run: |
          make .venv/pyvenv.cfg
          .venv/bin/pip install --no-deps --index-url "$TORCH_CPU_INDEX" --constraint requirements.lock torch
      - run: make flight-data
        # The logs lie in other people's repositories. The tests of a missing one skip.
        continue-on-error: true
      - run: .ci/run
