"""The equations: their settings, coefficients, residuals and energies."""
