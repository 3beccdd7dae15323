project('fit', 'c')

# An installed mvr, or else a copy of its source in subprojects/mvr.
executable('fit', 'fit.c', dependencies: dependency('mvr'))
