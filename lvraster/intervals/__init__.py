"""From held-out residuals to interval widths and novelty limits."""
