"""Cuts the background along the body's boundary, for the sharp method."""
