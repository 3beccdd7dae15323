"""Food spending on income in 235 Belgian households: MVR beside OLS.

The data are Engel's (1857), as used by Koenker and Bassett (1982) and distributed by R's quantreg
and by statsmodels. They are in the public domain.
"""

from pathlib import Path

import numpy as np

import mvr

income, food = np.loadtxt(Path(__file__).with_name("engel.csv"), delimiter=",", skiprows=1).T

fit = mvr.fit(income, food, scale="linear")
print(fit.summary())

# With a constant scale, MVR is OLS with the standard errors of HC3.
ols = mvr.fit(income, food, Z=np.ones(len(food)))
print("\nSpent on food, of each further franc of income:")
for name, result in ("OLS", ols), ("MVR", fit):
    print(f"  {name}  {result.beta[1]:.4f}  (standard error {result.se[1]:.4f})")

print("\nFood spending by income:")
for level in 500, 1000, 2000:
    mean, std = fit.predict([level])[0], fit.predict_std([level])[0]
    print(f"  {level:>4}  mean {mean:6.1f}  standard deviation {std:5.1f}")
