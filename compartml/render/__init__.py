"""Documents, formulas and plots, for the terminal, HTML and LaTeX. Knows no analysis."""
