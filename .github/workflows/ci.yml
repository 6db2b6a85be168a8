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
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2 # for the second stack; it makes no environment itself
        with:
          init-shell: none
      # The tests of several hosts make namespaces, which Ubuntu otherwise leaves to root.
      - run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      # It installs PETSc, MPI and SLURM with apt. Ubuntu's petsc4py needs Ubuntu's Python, so no other is set up.
      - run: .ci/run
