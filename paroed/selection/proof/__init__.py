"""How good a layout of few sensors is: bounds that know the rank, and branch and bound."""
