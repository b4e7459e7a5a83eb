"""Three rounds of twenty targets with exact answers, for `first_try.py`."""
