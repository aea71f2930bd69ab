"""The kernels of `simulate` and of the estimators, and the records that they are called with."""
