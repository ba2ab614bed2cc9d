"""How the equilibria change with one parameter."""
