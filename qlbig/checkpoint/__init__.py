"""A solve that saves its state, resumes from it, and stops when a signal asks."""
