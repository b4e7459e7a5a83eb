"""Families of posteriors, each sampled with the tuning of a similar one."""
