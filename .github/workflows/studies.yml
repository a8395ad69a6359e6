name: studies

on:
  schedule:
    - cron: "17 3 * * 0"  # Every Sunday
  workflow_dispatch:

permissions:
  contents: read

jobs:
  studies:
    runs-on: ubuntu-latest
    timeout-minutes: 300
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
          cache: pip
          cache-dependency-path: pyproject.toml
      - run: scripts/studies -v --durations=20
