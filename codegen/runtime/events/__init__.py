"""Jumps inside a step: on random clocks, on dates, and where a condition is met."""
