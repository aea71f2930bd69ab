"""The `nvsde` commands. Each has `configure(parser)` and `run(arguments) -> Ending`."""
