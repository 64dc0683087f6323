"""One file for each product, and the choice among them."""
