"""Meshes and what can be read from their geometry."""
