"""Measuring noise from the noisy data alone, and drawing more of the same kind."""
