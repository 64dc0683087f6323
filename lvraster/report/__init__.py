"""Figures, quick-looks and the HTML report."""
