"""What tests and benchmarks judge bcd by. None of it shares code with the package."""
