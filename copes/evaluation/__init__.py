"""Repeated sampling, reports and the memory plan."""
