"""The entry points, and the pipeline that they share."""
