"""The search for modes: climb from wherever the target is higher than expected."""
