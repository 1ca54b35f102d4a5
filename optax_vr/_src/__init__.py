"""The Optax library: the methods, their proximal steps, and the runner that drives them.

It imports nothing else of this package.
"""
