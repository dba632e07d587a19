"""Speed beside the peers, the papers' tables, and simulation studies. Run each as python -m benchmarks.NAME."""
