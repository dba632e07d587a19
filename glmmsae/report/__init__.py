"""Printed tables, pictures and the HTML page, from plain data."""
