"""Finds results that FD-DLM cannot give: soft bodies, and narrow gaps beside stiff ones."""
