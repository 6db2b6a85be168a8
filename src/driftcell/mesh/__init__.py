"""Distributed periodic meshes."""
