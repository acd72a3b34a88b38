"""The asv suites, with the workloads and oracles that the scripts beside them use too."""
