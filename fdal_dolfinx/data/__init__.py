"""Carries users' data from one mesh to another.

An earlier solution may be among them, whose true field in the body `history` recovers.
"""
