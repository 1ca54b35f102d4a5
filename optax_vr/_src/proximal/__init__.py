"""Constraints and penalties, by their proximal operators."""
