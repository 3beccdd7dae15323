# Whole calls, their workspace, and the builds for each instruction set.
