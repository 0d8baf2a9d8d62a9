"""Distributed arrays on the vertices, edges and cells of a mesh."""
