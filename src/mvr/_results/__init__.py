"""Fit and Fits, their summary, and their saved form."""
