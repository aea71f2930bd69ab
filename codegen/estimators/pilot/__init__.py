"""Pilot paths, which plans and checks read and no estimate uses."""
