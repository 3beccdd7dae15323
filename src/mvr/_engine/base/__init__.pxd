# Types, memory, small matrices, vectors, the platform and the tuning constants.
