"""Simulation designs, the runner of experiments, and the replication of the paper."""
