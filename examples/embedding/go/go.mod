module fit

go 1.19
