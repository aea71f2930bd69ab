"""The user's expressions, checked: the model, its tables and the functions of a path."""
