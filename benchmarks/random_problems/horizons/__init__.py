"""Random problems of lists of horizons, quantiles and shortfalls."""
