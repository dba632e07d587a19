"""`small_area`, its result, and what follows from it: roll-up, benchmarking and diagnostics."""
