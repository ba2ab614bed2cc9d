"""A definition as sympy objects, and the algebra on them."""
