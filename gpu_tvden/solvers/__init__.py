"""Iteration logic, written once against the Backend protocol."""
