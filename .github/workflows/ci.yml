name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22]
    # The lab needs root on Debian 12, and makes mount, process and network namespaces.
    # This image is Debian 12 with Node, git and a compiler.
    container:
      image: node:${{ matrix.node }}-bookworm
      # Some tests listen on ::1, which Docker may have turned off.
      options: --privileged --init --shm-size 1g --sysctl net.ipv6.conf.all.disable_ipv6=0
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # The lab installs MinIO from conda-forge.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      # GitHub sets CI=true, so a skipped test fails the run.
      - run: .ci/run
