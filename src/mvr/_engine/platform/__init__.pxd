# What the engine needs of the machine: threads, a clock and the instruction set.
