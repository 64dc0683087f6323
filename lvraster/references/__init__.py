"""From field data to the rows of a fit."""
