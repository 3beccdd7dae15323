# Types, memory, small matrices, vectors, the scale functions and the tuning constants.
