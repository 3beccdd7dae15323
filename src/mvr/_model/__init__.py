"""Scales, covariances and options; what was fitted, and its numbers."""
