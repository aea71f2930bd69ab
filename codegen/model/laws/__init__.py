"""The laws of observations, starts and jump sizes: a sampler and a log-density for each."""

from .table import is_discrete, log_density, support

__all__ = ["is_discrete", "log_density", "support"]
