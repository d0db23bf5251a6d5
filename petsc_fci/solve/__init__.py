"""The one flexible solve, and the choice of a route for it."""
