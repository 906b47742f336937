"""Prepare a problem, run the loop, and conclude. No method's state is read here."""
