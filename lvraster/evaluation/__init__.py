"""How good predictions and their intervals are."""
