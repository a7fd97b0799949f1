"""Tempered fractional Brownian motion: its covariance, and paths that are exact in law."""
