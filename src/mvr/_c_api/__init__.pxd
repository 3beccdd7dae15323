# The C API of mvr.h, over the engine.
