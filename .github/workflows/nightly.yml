name: Nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    # Naming the shell turns on pipefail, without which `tee` would hide a failure.
    shell: bash

jobs:
  explore:
    runs-on: ubuntu-24.04
    # The build, half an hour of seeds, and the shrinking of any that fail.
    timeout-minutes: 120
    container: rust:1.95-bookworm
    strategy:
      fail-fast: false
      matrix:
        way: [standby, tree, cross-cluster, mesh, combined, automatic]
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: cargo build --locked --release --bin understudy-sim
      - name: Explore fresh seeds
        env:
          WAY: ${{ matrix.way }}
        run: |
          # Each attempt of each run has a million seeds of its own: run 7 starts at 7,001,000,000,
          # and its re-run at 7,002,000,000.
          first=$(((GITHUB_RUN_NUMBER * 1000 + GITHUB_RUN_ATTEMPT) * 1000000))
          seeds=$first..$((first + 1000000))
          mkdir -p target/failures
          echo "seeds $seeds of $WAY at $GITHUB_SHA" | tee target/failures/report.txt
          for guided in "" --guided; do
            cargo sim explore --way "$WAY" --seeds "$seeds" --for 15m $guided --failures target/failures 2>&1 |
              tee --append target/failures/report.txt
          done
      - name: Keep the report and the shrunk scenarios
        # A job that runs out of time is cancelled, and its report may still name a failing seed.
        if: failure() || cancelled()
        uses: actions/upload-artifact@v7
        with:
          name: failures-${{ matrix.way }}-attempt-${{ github.run_attempt }}
          path: target/failures
