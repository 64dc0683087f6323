"""Containers, which know no sensor."""
