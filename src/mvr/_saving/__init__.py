"""The saved forms of a fit, which docs/saving.md describes."""
