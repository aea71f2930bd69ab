"""Straight-line programs: what schemes build and the emitter prints."""
