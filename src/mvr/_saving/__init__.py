"""The saved forms of a fit, which docs/contributing.md describes."""
