"""The loops that run a method, and the checks around them. Nothing here is public."""
