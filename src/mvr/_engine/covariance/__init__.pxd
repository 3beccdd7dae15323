# Boundary rows, the bread, the meat and the jackknife.
