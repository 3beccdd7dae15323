# Working coordinates, collinearity and units.
