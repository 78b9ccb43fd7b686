"""Rows, shots and prices: arithmetic only. Private."""
