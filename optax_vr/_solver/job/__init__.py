"""What a run is given, carries and returns."""
