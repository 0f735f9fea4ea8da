//! Benchmarks of DBGraph and their baselines.
