"""Early exercise: a fitted policy, and bounds on the value from both sides."""
