"""From arrays, frames, labels and formulas to one checked sample."""
