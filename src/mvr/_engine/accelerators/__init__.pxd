# Ways to reach the solver's answer in less time. choice.pxd says which is used when.
