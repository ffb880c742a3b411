"""Validation, and conversion between users' arrays and one contiguous layout."""
