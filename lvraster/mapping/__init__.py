"""Models over one scene, on threads or on a cluster."""
