"""Results out: ArviZ, HTML and files."""
