"""Plumbing shared by the whole package. Nothing here is public."""
