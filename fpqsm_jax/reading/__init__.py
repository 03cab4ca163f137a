"""Reading a user's function: what is affine, convex or concave in it, and its kinks as new variables."""

from . import control_rules, curved_rules, idioms, linear_rules  # noqa: F401  (they fill the table of rules)
