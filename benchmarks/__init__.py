"""Measurements. Run each as ``python -m benchmarks.<name> --help`` from the project's root."""
