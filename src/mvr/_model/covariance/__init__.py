"""The covariances. Each is one object that knows its labels, its refits and what it refuses."""
