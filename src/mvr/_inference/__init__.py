"""Tests, prediction, influence and resampling, from a specification and its estimates."""
