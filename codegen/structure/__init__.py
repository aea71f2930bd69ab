"""What the compiler needs to know of a model, gathered in one frozen `Structure`."""
