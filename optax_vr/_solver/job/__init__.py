"""What a run is given, checked and traced, in a form that a cached program can take."""
