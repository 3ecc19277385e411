"""Making, measuring and refining meshes.

Boxes, disks and balls; the bases and the maps of many cells at once; a mesh's separate bodies.
"""
