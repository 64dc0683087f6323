"""What is made from finished maps: means of zones, and mosaics."""
