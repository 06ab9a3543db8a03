"""The benchmarks. `make bench` runs them all; `python -m scripts.bench --help` lists the parts."""
