"""The flow of a vector field in closed form, and the Runge–Kutta tableaux that stand in."""
