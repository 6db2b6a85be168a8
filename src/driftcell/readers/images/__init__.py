"""Segmented images, read a part at a time."""
