# The distribution of a new observation: what a fit keeps for it, and its quantiles.
