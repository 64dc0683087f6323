"""A model over a cube, a batch of scenes, or a cluster."""
