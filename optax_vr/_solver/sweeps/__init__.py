"""`sweep`: the outer loop mapped over step sizes, seeds, devices and cores."""
