"""The compiled runner: the outer and inner loops, and their sweep under `vmap`."""
