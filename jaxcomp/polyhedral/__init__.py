"""f plus a piecewise-linear penalty, by an interior-point method with an exact finish."""
