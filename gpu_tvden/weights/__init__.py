"""Choosing the weight: the noise level, Monte-Carlo SURE and Brent-NCP."""
