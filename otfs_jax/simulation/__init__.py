"""The link, its Monte Carlo simulation and the benchmark."""
